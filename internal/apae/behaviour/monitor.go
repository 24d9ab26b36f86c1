package behaviour

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/ryanuber/go-glob"

	"github.com/warrant-ca/wcad/internal/apae/ect"
)

// CheckpointWindow is how long a checkpoint counts, as in the draft's example.
const CheckpointWindow = 10 * time.Second

// An Act is one thing that an agent did, or is about to do.
type Act struct {
	Token   string
	Action  string
	Targets []string
	At      time.Time
}

// A History is as much of an agent's past as the rules need.
type History struct {
	lastMinute []time.Time
	checkpoint time.Time
}

// Add records an act. Acts come in the order of their times.
func (h *History) Add(action string, at time.Time) {
	if action == ect.Checkpoint {
		h.checkpoint = at
	}
	if !ect.IsProtocol(action) {
		h.lastMinute = append(h.within(at), at)
	}
}

// within returns the acts of the minute that ends at a time.
func (h *History) within(at time.Time) []time.Time {
	i, _ := slices.BinarySearchFunc(h.lastMinute, at.Add(-time.Minute+1), time.Time.Compare)
	return h.lastMinute[i:]
}

// Checkpointed reports whether a checkpoint came within window before a time.
func (h *History) Checkpointed(at time.Time, window time.Duration) bool {
	return !h.checkpoint.IsZero() && at.Sub(h.checkpoint) <= window
}

// Forbidden returns the first of targets that the specification forbids. Case
// does not matter, as it does not in a host's name.
func (s *Spec) Forbidden(targets []string) (string, bool) {
	for _, pattern := range s.Constraints.ForbiddenTargets {
		pattern = strings.ToLower(pattern)
		for _, target := range targets {
			if glob.Glob(pattern, strings.ToLower(target)) {
				return target, true
			}
		}
	}
	return "", false
}

// Check returns the rules that an act breaks, after a history. Checkpoints, error
// reports and the protocol's other tokens are not actions, and break none.
func (s *Spec) Check(act Act, h *History, window time.Duration) (violations []ect.Violation) {
	if ect.IsProtocol(act.Action) {
		return nil
	}
	broke := func(rule, how string) {
		action := Clip(act.Action)
		violations = append(violations, ect.Violation{Rule: rule, Action: action, Token: act.Token,
			Description: fmt.Sprintf("%s at %s %s", action, act.At.UTC().Format(time.TimeOnly), how)})
	}
	if !slices.Contains(s.AllowedActions, act.Action) {
		broke("allowed_actions", "is not an allowed action")
	}
	if most := s.Constraints.MaxPerMinute; most != nil && len(h.within(act.At)) >= *most {
		broke("max_actions_per_minute", fmt.Sprintf("makes more than %d actions in a minute", *most))
	}
	if slices.Contains(s.Constraints.CheckpointBefore, act.Action) && !h.Checkpointed(act.At, window) {
		broke("require_checkpoint_before", fmt.Sprintf("has no preceding %s within %s", ect.Checkpoint, window))
	}
	if target, forbidden := s.Forbidden(act.Targets); forbidden {
		broke("forbidden_targets", "has the forbidden target "+Clip(target))
	}
	return violations
}

// Clip shortens an agent's text, and keeps out what JSON would spell at length.
func Clip(text string) string {
	return strings.Map(func(c rune) rune {
		if c < ' ' || c > '~' || strings.ContainsRune(`"\<>&`, c) {
			return '?'
		}
		return c
	}, text[:min(len(text), 80)])
}

// Report returns the claims of a compliance check over a window. Its parents are
// the offending tokens, or else the latest.
func (s *Spec) Report(violations []ect.Violation, latest string, from, to time.Time) ect.Claims {
	c := ect.Claims{Action: ect.ComplianceCheck, Parents: []string{}, Ext: ect.Ext{
		Subject: s.Agent, ComplianceStatus: "passing", Violations: append([]ect.Violation{}, violations...),
		SpecVersion: s.Version, Window: interval(from, to),
	}}
	for _, v := range violations {
		c.Ext.ComplianceStatus = "failing"
		if len(c.Parents) < ect.MaxParents && !slices.Contains(c.Parents, v.Token) {
			c.Parents = append(c.Parents, v.Token)
		}
	}
	if len(violations) == 0 && latest != "" {
		c.Parents = []string{latest}
	}
	return c
}

// interval writes a start and a duration as ISO 8601 does.
func interval(from, to time.Time) string {
	seconds, length := max(to.Unix()-from.Unix(), 1), ""
	for i, n := range []int64{seconds / 3600, seconds / 60 % 60, seconds % 60} {
		if n > 0 {
			length += fmt.Sprintf("%d%c", n, "HMS"[i])
		}
	}
	return from.UTC().Format(time.RFC3339) + "/PT" + length
}

// Audit checks an agent's tokens by their iat, and returns the claims of the
// compliance check. There must be at least one token.
func (s *Spec) Audit(tokens []*ect.Token, window time.Duration) ect.Claims {
	tokens = slices.Clone(tokens)
	slices.SortStableFunc(tokens, func(a, b *ect.Token) int { return a.Time().Compare(b.Time()) })
	var history History
	var violations []ect.Violation
	for _, t := range tokens {
		violations = append(violations, s.Check(Act{t.ID, t.Action, t.Strings(), t.Time()}, &history, window)...)
		history.Add(t.Action, t.Time())
	}
	last := tokens[len(tokens)-1]
	return s.Report(violations, last.ID, tokens[0].Time(), last.Time())
}
