package warrant

import (
	"fmt"
	"strings"
	"time"
)

// A Timestamp is an RFC 3339 time together with its exact text, which is what
// gets signed. The zero Timestamp means "not set".
type Timestamp struct {
	text string
	time time.Time
}

// NewTimestamp returns t written in UTC, with a fraction only if it has one.
func NewTimestamp(t time.Time) Timestamp {
	t = t.UTC()
	return Timestamp{t.Format(time.RFC3339Nano), t}
}

// ParseTimestamp reads an RFC 3339 time. It refuses leap seconds.
func ParseTimestamp(text string) (Timestamp, error) {
	if len(text) <= len(time.RFC3339Nano)+16 {
		if t, err := time.Parse(time.RFC3339, strings.ToUpper(text)); err == nil && isStrictRFC3339(text) {
			return Timestamp{text, t.UTC()}, nil
		}
	}
	return Timestamp{}, fmt.Errorf("%.64q is not an RFC 3339 time such as 2026-02-12T14:30:00Z", text)
}

// isStrictRFC3339 catches what time.Parse allows beyond the RFC: a one-digit
// hour, a decimal comma, and offsets of 24 hours or 60 minutes.
func isStrictRFC3339(text string) bool {
	zone := text[len(text)-len("07:00"):]
	utc := zone[4] == 'Z' || zone[4] == 'z'
	return text[len("2006-01-02T15")] == ':' && text[len("2006-01-02T15:04:05")] != ',' &&
		(utc || zone[:2] < "24" && zone[3:] < "60")
}

// Time returns the instant, in UTC.
func (t Timestamp) Time() time.Time { return t.time }

// String returns the exact text.
func (t Timestamp) String() string { return t.text }

// IsZero reports whether t is not set.
func (t Timestamp) IsZero() bool { return t.text == "" }
