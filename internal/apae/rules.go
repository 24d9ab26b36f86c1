package apae

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ryanuber/go-glob"

	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/trust"
	"github.com/warrant-ca/wcad/provenance/assurance"
)

// defaultThreshold lets an agent pass after one violation or two failures, and no more.
const defaultThreshold = 0.3

// rulesFile is the part of a policy that each workflow has for itself.
type rulesFile struct {
	Constraints struct {
		Profile        assurance.Profile `json:"apae.assurance_profile"`
		MinTrust       *float64          `json:"apae.min_trust"`
		MinConfidence  trust.Confidence  `json:"apae.min_confidence"`
		MinSourceTrust float64           `json:"wcad.min_source_trust"`
	} `json:"constraints"`
	HITL []escalation `json:"hitl"`

	Scoring     *bool `json:"scoring"`
	Quarantine  *bool `json:"quarantine"`
	Checkpoints *bool `json:"checkpoints"`

	Critical           []string `json:"critical"`
	Consequential      []string `json:"consequential"`
	CheckpointWindow   duration `json:"checkpoint_window"`
	VerificationWindow duration `json:"verification_window"`
}

type workflowFile struct {
	Name   string   `json:"name"`
	Agents []string `json:"agents"`
	rulesFile
}

// An escalation is the draft's HITL rule for low trust.
type escalation struct {
	ID      string `json:"id"`
	Trigger struct {
		Kind     string  `json:"kind"`
		Op       string  `json:"op"`
		Value    float64 `json:"value"`
		InputRef string  `json:"input_ref"`
	} `json:"trigger"`
	RequiredRole   string `json:"required_role"`
	Action         string `json:"action"`
	AllowOverride  bool   `json:"allow_override"`
	OverrideAction string `json:"override_action"`
}

// rules are a profile's row with a workflow's choices made.
type rules struct {
	row
	name    string
	agents  []string
	profile assurance.Profile

	scores, confines, checkpointed bool
	minTrust, minSourceTrust       float64
	minConfidence                  trust.Confidence
	escalations                    []escalation
	critical, consequential        []string
	checkpointWindow               time.Duration
}

func (r *rules) regulated() bool { return r.profile == assurance.Regulated }

func (r *rules) urn() string { return ect.ProfileURN + string(r.profile) }

func (p *Policy) compile(w workflowFile, profile assurance.Profile) (*rules, error) {
	if profile == assurance.Off {
		return nil, errors.New("a policy cannot turn assurance off; that is --profile off, for the whole layer")
	}
	c := w.Constraints
	r := &rules{
		row: rowOf(profile), name: w.Name, agents: w.Agents, profile: profile,
		minTrust: min(defaultThreshold, p.trust.Initial), minSourceTrust: c.MinSourceTrust, minConfidence: c.MinConfidence,
		escalations: w.HITL, critical: w.Critical, consequential: w.Consequential,
		checkpointWindow: cmp.Or(time.Duration(w.CheckpointWindow), behaviour.CheckpointWindow),
	}
	if r.window = cmp.Or(time.Duration(w.VerificationWindow), r.window); c.MinTrust != nil {
		r.minTrust = *c.MinTrust
	}
	var errs []error
	choose := func(name string, n need, choice *bool, asked bool) bool {
		if choice == nil {
			return n >= recommended || asked
		}
		if !*choice && n == required {
			errs = append(errs, fmt.Errorf("the profile %s requires %s", profile, name))
		} else if !*choice && asked {
			errs = append(errs, fmt.Errorf("%s is off, but a threshold, hitl or quarantine needs it", name))
		}
		return *choice
	}
	usesScores := c.MinTrust != nil || c.MinSourceTrust != 0 || c.MinConfidence != trust.Low || len(w.HITL) > 0 || w.Quarantine != nil && *w.Quarantine
	r.scores = choose("scoring", r.scoring, w.Scoring, usesScores)
	r.confines = choose("quarantine", r.quarantine, w.Quarantine, false) && r.scores
	r.checkpointed = choose("checkpoints", r.checkpoints, w.Checkpoints, false)
	if min(r.minTrust, r.minSourceTrust) < 0 || max(r.minTrust, r.minSourceTrust) > 1 {
		errs = append(errs, errors.New("a threshold lies between 0 and 1"))
	}
	if r.regulated() && (r.minTrust == 0 || w.Consequential != nil && len(w.Consequential) == 0) {
		errs = append(errs, errors.New("the profile regulated requires a threshold above 0, and that some actions count as consequential"))
	}
	for _, rule := range w.HITL {
		errs = append(errs, p.checkEscalation(rule))
	}
	return r, cmp.Or(errs...)
}

func (p *Policy) checkEscalation(rule escalation) error {
	switch t := rule.Trigger; {
	case rule.ID == "" || t.Kind != "confidence_below" || t.Op != "lt" || t.InputRef != "apae.peer_trust_score" || t.Value <= 0 || t.Value > 1 ||
		rule.Action != "escalate" || cmp.Or(rule.OverrideAction, "continue") != "continue":
		return fmt.Errorf("hitl: the rule %.40q needs an id, the trigger confidence_below with apae.peer_trust_score lt a value up to 1, and the actions escalate and continue", rule.ID)
	case rule.RequiredRole != "" && len(p.roles[rule.RequiredRole]) == 0:
		return fmt.Errorf("hitl: the rule %.40q needs the role %.40q; list its reviewers under roles", rule.ID, rule.RequiredRole)
	}
	return nil
}

// judge holds a standing against the threshold. It returns the rule under which a
// person decides instead, if there is one.
func (r *rules) judge(s trust.Standing) (passes bool, rule *escalation) {
	if !r.scores {
		return true, nil
	}
	passes = s.Score >= r.minTrust && s.Confidence() >= r.minConfidence
	for i, e := range r.escalations {
		if s.Score < e.Trigger.Value && (passes || e.AllowOverride) {
			return passes, &r.escalations[i]
		}
	}
	return passes, nil
}

// matches ignores case, so that no spelling slips past a pattern.
func matches(patterns []string, texts ...string) bool {
	return slices.ContainsFunc(patterns, func(pattern string) bool {
		return slices.ContainsFunc(texts, func(text string) bool { return glob.Glob(strings.ToLower(pattern), strings.ToLower(text)) })
	})
}
