// Package flow is the lattice of information-flow labels, and the rules that an
// agent's card can declare over it.
package flow

import (
	"fmt"
	"slices"
	"strings"
)

// An Input is a kind of data that an agent has read.
type Input string

// The three scales of a label, each from its lowest.
const (
	public = iota
	internal
	secret
)

const (
	adversarial = iota
	untrusted
	trusted
)

const (
	noAuthority = iota
	informational
	directive
)

type label struct {
	input                                 Input
	confidentiality, integrity, authority int
}

// labels lists the inputs, in the order in which sets of them are written.
func labels() []label {
	return []label{
		{"user_prompt", internal, trusted, directive},
		{"web_content", public, adversarial, noAuthority},
		{"tool_response", internal, untrusted, informational},
		{"file_read", internal, trusted, directive},
		{"env_var", secret, trusted, noAuthority},
		{"secret", secret, trusted, noAuthority},
		{"database_row", internal, trusted, informational},
		{"memory_read", internal, untrusted, informational},
		{"http_response", internal, untrusted, noAuthority},
	}
}

// Check refuses an input that the lattice lacks.
func (in Input) Check() error {
	var known []string
	for _, l := range labels() {
		if l.input == in {
			return nil
		}
		known = append(known, string(l.input))
	}
	return fmt.Errorf("%.40q is not a kind of input; use one of %s", in, strings.Join(known, ", "))
}

// Union returns the inputs of both sets, in order and each once.
func Union(a []Input, b ...Input) (set []Input) {
	for _, l := range labels() {
		if slices.Contains(a, l.input) || slices.Contains(b, l.input) {
			set = append(set, l.input)
		}
	}
	return set
}

// join returns the highest confidentiality, and the lowest integrity and authority.
func join(inputs []Input) label {
	j := label{"", public, trusted, directive}
	for _, l := range labels() {
		if slices.Contains(inputs, l.input) {
			j = label{"", max(j.confidentiality, l.confidentiality), min(j.integrity, l.integrity), min(j.authority, l.authority)}
		}
	}
	return j
}

// A Sink says who can read what a call sends. A call with none is not outbound.
type Sink string

// The sinks.
const (
	Internal Sink = "internal"
	Public   Sink = "public"
)

// A Flow is all that a rule looks at. Its fields are in the order of their JSON names.
type Flow struct {
	Inputs         []Input `json:"inputs,omitempty"` // read before the call
	NeedsAuthority bool    `json:"needs_authority,omitempty"`
	Signed         bool    `json:"signed,omitempty"`
	Sink           Sink    `json:"sink,omitempty"`
}

// Check refuses a flow with an input or a sink that is not known.
func (f Flow) Check() error {
	for _, in := range f.Inputs {
		if err := in.Check(); err != nil {
			return err
		}
	}
	if f.Sink != "" && f.Sink != Internal && f.Sink != Public {
		return fmt.Errorf("%.40q is not a sink; use %s or %s", f.Sink, Internal, Public)
	}
	return nil
}

// A Rule is the name under which a card declares a check.
type Rule string

// The rules.
const (
	NoAdversarialToOutbound  Rule = "no_adversarial_to_outbound"
	NoSecretToPublicSink     Rule = "no_secret_to_public_sink"
	NoActionWithoutAuthority Rule = "no_action_without_authority"
	VerifiedCallerOnly       Rule = "verified_caller_only"
)

// Rules lists the rules that can be enforced.
func Rules() []Rule {
	return []Rule{NoAdversarialToOutbound, NoSecretToPublicSink, NoActionWithoutAuthority, VerifiedCallerOnly}
}

// Objection returns why the rule denies a flow, or "". A rule that is not known denies all.
func (r Rule) Objection(f Flow) string {
	var denied bool
	var why string
	switch l := join(f.Inputs); r {
	case NoAdversarialToOutbound:
		denied, why = f.Sink != "" && l.integrity == adversarial, "the agent has read adversarial content, and this call is outbound"
	case NoSecretToPublicSink:
		denied = f.Sink == Public && l.confidentiality > public || f.Sink == Internal && l.confidentiality > internal
		why = "the agent has read data that is more confidential than this call's destination"
	case NoActionWithoutAuthority:
		denied, why = f.NeedsAuthority && l.authority == noAuthority, "this call needs authority, and the agent has read data that has none"
	case VerifiedCallerOnly:
		denied, why = !f.Signed, "the agent did not sign this query"
	default:
		denied, why = true, "the rule is not known"
	}
	if !denied {
		return ""
	}
	return why
}
