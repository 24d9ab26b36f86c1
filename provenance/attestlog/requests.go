package attestlog

import (
	"cmp"
	"encoding/hex"
	"hash/maphash"

	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// generation bounds the requests that await an answer: one is remembered until at
// least so many later ones await theirs too. A layer has --max-calls at a time,
// and leaves those behind for good in a crash.
const generation = 1 << 17

// A question is what a request and its delivery must agree on. Its hashes are
// keyed by a seed that a log's author cannot know.
type question struct {
	asked uint64 // of agent, source and query
	nonce uint64 // of agent and nonce
}

// requests are those that nothing has answered yet.
type requests struct {
	seed       maphash.Seed
	young, old openRequests
}

type openRequests struct {
	byNumber map[uint64]request
	byNonce  map[uint64]uint64 // for logs whose deliveries give no request's number
}

type request struct {
	question
	signed bool
}

// questionOf reads a request's or a delivery's. It may run on many goroutines.
func (rs *requests) questionOf(e *entry) question {
	type asked struct {
		agentID string
		source  warrant.SourceID
		bytes   uint64
	}
	agentID := e.context.AgentID
	nonce, _ := hex.DecodeString(e.context.Nonce) // a bad one matches no warrant
	if w := e.Entry.Warrant; w != nil {
		agentID, nonce = w.Attestation.AgentID, w.Attestation.Nonce
	}
	return question{
		maphash.Comparable(rs.seed, asked{agentID, e.Entry.SourceID, maphash.Bytes(rs.seed, e.Entry.Query)}),
		maphash.Comparable(rs.seed, asked{agentID: agentID, bytes: maphash.Bytes(rs.seed, nonce)}),
	}
}

// follow holds a delivery against its request, which it uses up, as a rejection
// does. first is the number at which the log starts.
func (rs *requests) follow(e *entry, first uint64) error {
	c := &e.context
	switch c.Event {
	case record.Request:
		if rs.young.byNumber == nil || len(rs.young.byNumber) >= generation {
			rs.old, rs.young = rs.young, openRequests{map[uint64]request{}, map[uint64]uint64{}}
		}
		rs.young.byNumber[e.Entry.SequenceNumber] = request{e.question, c.AgentProof != nil}
		rs.young.byNonce[e.question.nonce] = e.Entry.SequenceNumber
	case record.Rejected:
		rs.take(c.Request)
	case record.Delivered:
		if c.Request != 0 && c.Request < first {
			return nil // retention has taken it
		}
		return rs.checkDelivery(e)
	}
	return nil
}

func (rs *requests) checkDelivery(e *entry) error {
	number := e.context.Request
	if number == 0 {
		number = cmp.Or(rs.young.byNonce[e.question.nonce], rs.old.byNonce[e.question.nonce])
	}
	switch r, open := rs.take(number); {
	case !open:
		return because(Unrequested, "no request awaits this delivery: there was none, or it has been answered")
	case r.asked != e.question.asked || e.Entry.Warrant != nil && r.nonce != e.question.nonce:
		return because(Unrequested, "its request, entry %d, has another agent, source, query or nonce", number)
	case e.context.WAL >= 3 && !r.signed && string(e.Entry.Query) != query.ListTools:
		return because(BadQuerySignature, "the delivery claims WAL-3, and its request, entry %d, is not signed", number)
	}
	return nil
}

func (rs *requests) take(number uint64) (request, bool) {
	for _, open := range []openRequests{rs.young, rs.old} {
		if r, ok := open.byNumber[number]; ok {
			if delete(open.byNumber, number); open.byNonce[r.nonce] == number {
				delete(open.byNonce, r.nonce)
			}
			return r, true
		}
	}
	return request{}, false
}
