package trust

import (
	"cmp"
	"slices"
	"time"
)

// A Quarantine is one spell of it.
type Quarantine struct {
	Count int       `json:"count"`         // 1 for the first
	Key   string    `json:"key,omitempty"` // it holds for any name with this key
	Until time.Time `json:"until"`
}

// Duration returns the length of the nth quarantine.
func Duration(n int) time.Duration { return time.Duration(min(1<<min(n-1, 8), 168)) * time.Hour }

func (row *Row) covers(p Peer) bool {
	return row.Subject == p.Subject || p.Key != "" && row.Quarantine.Key == p.Key
}

// nextQuarantine counts the spells of the peer's key too, so a new name does not shorten it.
func (t *Table) nextQuarantine(p Peer, now time.Time) *Quarantine {
	count := 1
	for _, row := range t.rows {
		if row.covers(p) {
			count = max(count, row.Quarantine.Count+1)
		}
	}
	return &Quarantine{count, p.Key, now.Add(Duration(count)).UTC().Truncate(time.Second)}
}

// Quarantined returns when the quarantine of the peer, or of its key, ends.
func (t *Table) Quarantined(p Peer, now time.Time) (until time.Time, _ bool) {
	for _, row := range t.confined {
		if row.covers(p) && row.Quarantine.Until.After(until) {
			until = row.Quarantine.Until
		}
	}
	return until, now.Before(until)
}

// DomainQuarantined reports whether some agent of a domain is in quarantine. An
// agent with no domain is of home.
func (t *Table) DomainQuarantined(domain, home string, now time.Time) bool {
	for _, row := range t.confined {
		if row.Subject.Kind != Source && cmp.Or(row.Subject.Domain, home) == domain && now.Before(row.Quarantine.Until) {
			return true
		}
	}
	return false
}

// Confined returns the quarantines that no change has ended, the first to run out first.
func (t *Table) Confined() (rows []Row) {
	for _, row := range t.confined {
		rows = append(rows, *row)
	}
	slices.SortFunc(rows, func(a, b Row) int {
		return cmp.Or(a.Quarantine.Until.Compare(b.Quarantine.Until), cmp.Compare(a.Subject.ID, b.Subject.ID))
	})
	return rows
}

// Restore is the change that ends a quarantine, at its time or before.
func Restore(p Peer) Change { return Change{Event: Restored, Score: p.Initial, Subject: p.Subject} }
