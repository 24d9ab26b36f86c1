package registry

import (
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/warrant"
)

// EventVersion is the format of an Event.
const EventVersion = 1

// ActionRecover marks the first event after a restore that lost some. Its
// Subject is their range of numbers, and its Previous the hash of the last.
const ActionRecover = "trail.recover"

// An Event is one act in the audit trail, which is private and hash-chained.
// The transparency log holds the trail's head after each act.
type Event struct {
	Version  int       `json:"version"`
	Sequence int64     `json:"sequence"` // from 1
	Time     time.Time `json:"time"`
	Actor    string    `json:"actor"`
	Action   string    `json:"action"`
	Subject  string    `json:"subject"`
	Detail   string    `json:"detail"`
	// Salt is random, so that nobody can test a guess against the public hash.
	Salt     string `json:"salt"`
	Previous string `json:"previous"` // the Hash before; empty in the first
	Hash     string `json:"hash"`
}

// Digest returns the value that Hash must have.
func (e Event) Digest() string {
	return warrant.Hash([]byte("wcad-audit-v"+strconv.Itoa(e.Version)), []byte(strconv.FormatInt(e.Sequence, 10)),
		[]byte(warrant.NewTimestamp(e.Time).String()), []byte(e.Actor), []byte(e.Action), []byte(e.Subject),
		[]byte(e.Detail), []byte(e.Salt), []byte(e.Previous)).String()
}
