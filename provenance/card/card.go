// Package card signs and verifies A2A v1.0 agent cards that carry the
// runtime-guarantee profile, and checks the receipts of a layer that enforces one.
//
// [NewDraft] and [Draft.Sign] make a card. [Verify] returns a [Card], which a layer
// takes in its configuration. [Card.VerifyReceipts] checks that layer's verdicts.
//
// A verified card proves who declared these rules. See [NotProven] for the rest.
package card

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/provenance/internal/flow"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	// MaxSize bounds a card's JSON.
	MaxSize = 1 << 20
	// WellKnownPath is where an agent's host serves its card.
	WellKnownPath = "/.well-known/agent-card.json"
	// ProfileURI names the extension that holds the profile.
	ProfileURI = "https://coproduct.one/a2a/ext/runtime-guarantees/v1"

	maxRules = 64
)

// NotProven lists what a verified card leaves open. Show it with every verdict.
func NotProven() []string {
	return []string{
		"that the declared rules are sound or sufficient",
		"that the host applies them, or that every input passes through its layer",
		"that the agent decides well: the rules track where data came from, not hallucination or jailbreaks",
		"that the host is honest: a signature is no hardware attestation, and keys can be stolen",
		"that the card is current: cards are not revoked",
	}
}

// A Card is a card whose signature has been verified. Only [Verify] makes one.
type Card struct {
	facts    Facts
	document []byte
	hostKeys []warrant.PublicKey
}

// Facts are what a verified card says, and what vouches for it.
type Facts struct {
	Name    string `json:"name"`
	Version string `json:"version,omitempty"`
	// Hash is SHA-256, in hex, of what was signed: the canonical card without its signatures.
	Hash string `json:"card_hash"`
	// Stripped says that the signature leaves out the card's empty members.
	Stripped bool     `json:"stripped,omitempty"`
	Profile  *Profile `json:"profile,omitempty"`
	// Identity is the certified SPIFFE id of a keyless card, and LoggedAt when the log held the card.
	Identity string    `json:"identity,omitempty"`
	LoggedAt time.Time `json:"logged_at,omitzero"`
}

// A Profile is a card's runtime guarantees.
type Profile struct {
	Version        string   `json:"version"`
	TrackedSources []string `json:"tracked_sources,omitempty"`
	Rules          []Rule   `json:"rules"`
	// AdvisoryReference names an external policy. Nothing checks or enforces it.
	AdvisoryReference string `json:"advisory_reference,omitempty"`

	unknown string // a member, of the profile or of a rule, whose meaning is not known
}

// A Rule is a declared rule. Its Hash is SHA-256 of its canonical JSON, in hex.
type Rule struct {
	Name        string `json:"name"`
	Description string `json:"description,omitempty"`
	Hash        string `json:"hash"`
}

// Facts returns what the card says.
func (c *Card) Facts() Facts {
	facts := c.facts
	if facts.Profile != nil {
		p := *facts.Profile
		p.TrackedSources, p.Rules = slices.Clone(p.TrackedSources), slices.Clone(p.Rules)
		facts.Profile = &p
	}
	return facts
}

// JSON returns what was signed, with the signatures.
func (c *Card) JSON() []byte { return bytes.Clone(c.document) }

// Enforceable returns nil if a layer can enforce all that the card declares.
func (c *Card) Enforceable() error {
	p := c.facts.Profile
	switch {
	case p == nil || len(p.Rules) == 0:
		return errors.New("the card declares no rules")
	case p.Version != "1.0":
		return fmt.Errorf("the card's profile has version %.20q, and only 1.0 is known", p.Version)
	case p.unknown != "":
		return fmt.Errorf("the profile's member %s is not known, so it may declare more than a layer would enforce", p.unknown)
	}
	for _, r := range p.Rules {
		if !slices.Contains(flow.Rules(), flow.Rule(r.Name)) {
			return fmt.Errorf("the rule %.60q is not known; the rules are %s", r.Name, flow.Rules())
		}
	}
	for _, source := range p.TrackedSources {
		if err := flow.Input(source).Check(); err != nil {
			return fmt.Errorf("trackedSources: %w", err)
		}
	}
	return nil
}

func hash(canonical []byte) string { return fmt.Sprintf("%x", sha256.Sum256(canonical)) }

// read takes the facts from a canonical card without its signatures. It also
// returns the parameters of the profile's extension.
func read(payload []byte) (f Facts, params canon.Object, _ error) {
	top, err := canon.ParseObject(payload)
	if err == nil {
		err = cmp.Or(canon.Need(top, "name", &f.Name), canon.Get(top, "version", &f.Version))
	}
	if err == nil {
		params, err = profileParams(top)
	}
	if f.Hash = hash(payload); err == nil && params["runtimeGuarantees"] != nil {
		if f.Profile, err = readProfile(params["runtimeGuarantees"]); err != nil {
			err = fmt.Errorf("runtimeGuarantees: %w", err)
		}
	}
	return f, params, err
}

func profileParams(top canon.Object) (params canon.Object, _ error) {
	var capabilities canon.Object
	var extensions []canon.Object
	if err := canon.Get(top, "capabilities", &capabilities); err != nil {
		return nil, err
	}
	if err := canon.Get(capabilities, "extensions", &extensions); err != nil {
		return nil, err
	}
	extensions = slices.DeleteFunc(extensions, func(e canon.Object) bool { return !bytes.Equal(e["uri"], canon.String(ProfileURI)) })
	if len(extensions) > 1 {
		return nil, errors.New("the profile's extension is there twice, so readers could differ on the rules")
	} else if len(extensions) == 0 {
		return nil, nil
	}
	err := canon.Get(extensions[0], "params", &params)
	return params, err
}

func readProfile(text []byte) (*Profile, error) {
	o, err := canon.ParseObject(text)
	if err != nil {
		return nil, err
	}
	p := &Profile{Rules: []Rule{}, unknown: unknownMember(o, "profileVersion", "trackedSources", "attestationReference", "enforcementRules")}
	var rules []canon.Object
	err = cmp.Or(canon.Need(o, "profileVersion", &p.Version), canon.Get(o, "trackedSources", &p.TrackedSources),
		canon.Get(o, "attestationReference", &p.AdvisoryReference), canon.Get(o, "enforcementRules", &rules))
	if err != nil {
		return nil, err
	}
	if len(rules) > maxRules {
		return nil, fmt.Errorf("it has more than %d rules", maxRules)
	}
	for i, declared := range rules {
		r := Rule{Hash: hash(declared.Join())}
		if err := cmp.Or(canon.Need(declared, "name", &r.Name), canon.Get(declared, "description", &r.Description)); err != nil {
			return nil, fmt.Errorf("rule %d: %w", i+1, err)
		}
		if slices.ContainsFunc(p.Rules, func(other Rule) bool { return other.Name == r.Name }) {
			return nil, fmt.Errorf("the rule %.60q is declared twice", r.Name)
		}
		p.Rules, p.unknown = append(p.Rules, r), cmp.Or(p.unknown, unknownMember(declared, "name", "description"))
	}
	return p, nil
}

// unknownMember returns, quoted, the first name in o that is not one of those known.
func unknownMember(o canon.Object, known ...string) string {
	for _, name := range slices.Sorted(maps.Keys(o)) {
		if !slices.Contains(known, name) {
			return fmt.Sprintf("%.60q", name)
		}
	}
	return ""
}
