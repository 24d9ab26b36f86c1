// Package trust keeps APAE's trust scores and quarantines.
//
// A [Table] changes only through [Table.Apply]. The methods that return a
// [Change] work one out and leave the table alone, so a change can be logged
// first, and a table rebuilt from the log under other parameters is the same.
package trust

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

const day = 24 * time.Hour

// A Kind keeps the scores of agents, sources and other domains' agents apart.
type Kind string

// The kinds.
const (
	Agent   Kind = "agent"
	Source  Kind = "source"
	Foreign Kind = "foreign"
)

// A Subject has a score.
type Subject struct {
	Domain string `json:"domain,omitempty"` // of an agent, unless it is the layer's and not in the ID
	ID     string `json:"id"`
	Kind   Kind   `json:"kind"`
}

// An Event moves a score.
type Event string

// The draft's seven events, and the two other ways in which a score is set.
const (
	TaskSuccess        Event = "task_success"
	TaskPartial        Event = "task_partial"
	TaskFailure        Event = "task_failure"
	TaskTimeout        Event = "task_timeout"
	PolicyViolation    Event = "policy_violation"
	AttestationInvalid Event = "attestation_invalid"
	RollbackTriggered  Event = "rollback_triggered"

	Propagated Event = "propagated" // another agent's assertion raised it
	Restored   Event = "restored"   // a quarantine ended, or an operator reset it
)

// Negative reports whether the event lowers a score.
func (e Event) Negative() bool {
	return e != TaskSuccess && e != TaskPartial && e != Propagated && e != Restored
}

// Parameters are a deployment's figures.
type Parameters struct {
	Initial         float64 `json:"initial"`
	Alpha           float64 `json:"alpha"`
	Beta            float64 `json:"beta"`
	DecayAfterDays  int     `json:"decay_after_days"`
	Attenuation     float64 `json:"attenuation"`
	MaxHops         int     `json:"max_hops"`
	RevocationFloor float64 `json:"revocation_floor"`
	QuarantineFloor float64 `json:"quarantine_floor"`
}

// The figures that the draft fixes.
const (
	dailyCap   = 0.1
	dailyDecay = 0.01
)

// Defaults returns the draft's figures.
func Defaults() Parameters {
	return Parameters{Initial: 0.5, Alpha: 0.01, Beta: 0.8, DecayAfterDays: 7, Attenuation: 0.5, MaxHops: 1, RevocationFloor: 0.2, QuarantineFloor: 0.15}
}

// Check refuses figures with which the model does not work.
func (p Parameters) Check() error {
	switch {
	case min(p.Initial, p.Attenuation, p.RevocationFloor, p.QuarantineFloor) < 0 || max(p.Initial, p.Attenuation, p.RevocationFloor, p.QuarantineFloor) > 1:
		return errors.New("initial, attenuation and the floors lie between 0 and 1")
	case p.Alpha < 0.001 || p.Alpha > dailyCap:
		return errors.New("alpha lies between 0.001 and 0.1")
	case p.Beta <= 0 || p.Beta >= 1:
		return errors.New("beta lies above 0 and below 1")
	case p.DecayAfterDays < 0 || p.MaxHops < 0:
		return errors.New("decay_after_days and max_hops cannot be negative")
	}
	return nil
}

// A Confidence says how many interactions a score rests on.
type Confidence int

// The confidences.
const (
	Low    Confidence = iota // under 10
	Medium                   // under 100
	High
)

func confidences() []string { return []string{"low", "medium", "high"} }

func (c Confidence) String() string { return confidences()[c] }

// MarshalText implements encoding.TextMarshaler.
func (c Confidence) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (c *Confidence) UnmarshalText(text []byte) error {
	i := slices.Index(confidences(), string(text))
	if i < 0 {
		return fmt.Errorf("%.20q is not a confidence; use low, medium or high", text)
	}
	*c = Confidence(i)
	return nil
}

// A Standing is how a subject stands at one time.
type Standing struct {
	Score        float64
	Interactions int
	Hops         int // 0 unless the score is second-hand
}

// Confidence grades the standing.
func (s Standing) Confidence() Confidence {
	switch {
	case s.Interactions < 10:
		return Low
	case s.Interactions < 100:
		return Medium
	}
	return High
}

// A Peer is a subject with what the table cannot know of it.
type Peer struct {
	Subject
	Key     string  // the ID of its public key, if it has one
	Initial float64 // its score while nothing is known
}

// A Change is one step of a table. Its fields are in the order of their JSON names.
type Change struct {
	By         string      `json:"by,omitempty"` // the agent whose query may have provoked the event
	Event      Event       `json:"event"`
	Gain       float64     `json:"gain,omitempty"` // counts against the daily cap
	Hops       int         `json:"hops,omitempty"`
	Quarantine *Quarantine `json:"quarantine,omitempty"` // which this change starts
	Revoked    bool        `json:"revoked,omitempty"`    // it ends the subject's delegations
	Score      float64     `json:"score"`
	Subject    Subject     `json:"subject"`
}

// A Row is all that a table holds on a subject.
type Row struct {
	Subject      Subject    `json:"subject"`
	Score        float64    `json:"score"`
	Interactions int        `json:"interactions"`
	Hops         int        `json:"hops,omitempty"`
	Changed      time.Time  `json:"changed"`
	Gains        []Gain     `json:"gains,omitempty"` // of the last day
	Revoked      time.Time  `json:"revoked,omitzero"`
	Quarantine   Quarantine `json:"quarantine,omitzero"` // the latest
	Confined     bool       `json:"confined,omitempty"`  // no change has ended that quarantine
	By           string     `json:"by,omitempty"`        // of the latest change that names one
	ByAt         time.Time  `json:"by_at,omitzero"`
}

// A Gain is one rise of a score.
type Gain struct {
	At     time.Time `json:"at"`
	Amount float64   `json:"amount"`
}

// A Table holds scores. It is not safe for concurrent use.
type Table struct {
	Parameters
	rows     map[Subject]*Row
	confined map[Subject]*Row
}

// NewTable returns a table that holds rows, as [Table.Rows] gave them.
func NewTable(p Parameters, rows ...Row) *Table {
	t := &Table{p, map[Subject]*Row{}, map[Subject]*Row{}}
	for _, row := range rows {
		row.Gains = slices.Clone(row.Gains)
		if t.rows[row.Subject] = &row; row.Confined {
			t.confined[row.Subject] = &row
		}
	}
	return t
}

// Rows returns a copy of the table's content, in no order.
func (t *Table) Rows() (rows []Row) {
	for _, row := range t.rows {
		rows = append(rows, *row)
		rows[len(rows)-1].Gains = slices.Clone(row.Gains)
	}
	return rows
}

// Standing returns the score at a time, after any decay or end of a quarantine.
func (t *Table) Standing(p Peer, now time.Time) Standing {
	row := t.rows[p.Subject]
	if row == nil {
		return Standing{Score: p.Initial}
	}
	s := Standing{row.Score, row.Interactions, row.Hops}
	if row.Confined && !now.Before(row.Quarantine.Until) {
		s.Score = p.Initial
	}
	if idle := int(now.Sub(row.Changed)/day) - t.DecayAfterDays; idle > 0 && s.Score > p.Initial {
		s.Score = max(p.Initial, round(s.Score-float64(idle)*dailyDecay))
	}
	return s
}

// round keeps 0.5 + 20 × 0.01 from falling short of a threshold of 0.7.
func round(score float64) float64 { return math.Round(score*1e9) / 1e9 }

// Observe works out what one of the seven events does. It returns false during a
// quarantine, when the score stands still: calls that were in flight cannot
// lengthen it. If confine is false, no quarantine starts.
func (t *Table) Observe(p Peer, event Event, confine bool, now time.Time) (Change, bool) {
	if _, quarantined := t.Quarantined(p, now); quarantined {
		return Change{}, false
	}
	standing := t.Standing(p, now)
	if standing.Hops > 0 { // direct observation takes precedence
		standing.Score = p.Initial
	}
	c := Change{Event: event, Subject: p.Subject}
	switch event {
	case TaskSuccess:
		c.Gain = t.allowed(p, standing.Score, t.Alpha, now)
	case TaskPartial:
		c.Gain = t.allowed(p, standing.Score, t.Alpha/2, now)
	case PolicyViolation, AttestationInvalid:
		standing.Score *= t.Beta * t.Beta
	default:
		standing.Score *= t.Beta
	}
	c.Score = round(standing.Score + c.Gain)
	c.Revoked = event.Negative() && c.Score < t.RevocationFloor
	if confine && event.Negative() && c.Score < t.QuarantineFloor {
		c.Quarantine = t.nextQuarantine(p, now)
	}
	return c, true
}

// allowed cuts a gain down to what the last 24 hours and the top of the scale leave.
func (t *Table) allowed(p Peer, score, gain float64, now time.Time) float64 {
	left := dailyCap
	if row := t.rows[p.Subject]; row != nil {
		for _, g := range row.Gains {
			if now.Sub(g.At) < day {
				left -= g.Amount
			}
		}
	}
	return max(0, round(min(gain, left, 1-score)))
}

// Hear works out what an assertion does: that p has a score, by an asserter whom
// the table trusts so far, after so many hops. It returns false for nothing.
func (t *Table) Hear(p Peer, score, asserter float64, hops int, now time.Time) (Change, bool) {
	standing := t.Standing(p, now)
	if _, quarantined := t.Quarantined(p, now); quarantined || standing.Interactions > 0 || hops >= t.MaxHops {
		return Change{}, false
	}
	gain := t.allowed(p, standing.Score, score*asserter*t.Attenuation-standing.Score, now)
	return Change{Event: Propagated, Gain: gain, Hops: hops + 1, Score: round(standing.Score + gain), Subject: p.Subject}, gain > 0
}

// Apply makes a change.
func (t *Table) Apply(c Change, now time.Time) {
	row := t.rows[c.Subject]
	if row == nil {
		row = &Row{Subject: c.Subject}
		t.rows[c.Subject] = row
	}
	row.Score, row.Hops, row.Changed = c.Score, c.Hops, now
	if c.Event != Propagated && c.Event != Restored {
		row.Interactions++
	}
	if c.Gain > 0 {
		row.Gains = append(slices.DeleteFunc(row.Gains, func(g Gain) bool { return now.Sub(g.At) >= day }), Gain{now, c.Gain})
	}
	if c.By != "" {
		row.By, row.ByAt = c.By, now
	}
	if c.Revoked {
		row.Revoked = now
	}
	if row.Confined = c.Quarantine != nil; row.Confined {
		row.Quarantine, t.confined[c.Subject] = *c.Quarantine, row
	} else {
		delete(t.confined, c.Subject)
	}
}

// RevokedSince reports whether the subject's delegations were revoked at or after a time.
func (t *Table) RevokedSince(s Subject, since time.Time) bool {
	row := t.rows[s]
	return row != nil && !row.Revoked.IsZero() && !row.Revoked.Before(since)
}

// LatelyChargedBy reports whether the latest change that an agent may have provoked
// is that agent's, and from the last 24 hours.
func (t *Table) LatelyChargedBy(s Subject, agentID string, now time.Time) bool {
	row := t.rows[s]
	return row != nil && row.By == agentID && now.Sub(row.ByAt) < day
}
