package provenance

import (
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// A Write is an agent's latest write to a source, which awaits review.
type Write struct {
	AgentID        string           `json:"agent_id"`
	SequenceNumber uint64           `json:"sequence_number"`
	SourceID       warrant.SourceID `json:"source_id"`
}

// A Review releases a [Write], and that agent's earlier ones to the same source.
type Review struct {
	Through  uint64 `json:"through"` // the Write's SequenceNumber
	Evidence string `json:"evidence"`
}

// A Release is a recorded Review.
type Release struct {
	Write          Write  `json:"write"`
	SequenceNumber uint64 `json:"sequence_number"`
}

const maxEvidence = 8 << 10

// reviewable leaves out an agent's writes to a source while one of them is out.
func (l *Layer) reviewable(s *state) []record.Unreviewed {
	return slices.DeleteFunc(s.writes.unreviewed(), func(w record.Unreviewed) bool { return l.writing.has(writer{w.AgentID, w.SourceID}) })
}

func (l *Layer) unreviewed() []Write {
	writes := []Write{}
	l.ledger.view(func(s *state) {
		for _, w := range l.reviewable(s) {
			writes = append(writes, Write(w))
		}
	})
	return writes
}

func (l *Layer) review(reviewer Principal, review Review) (release Release, _ error) {
	if strings.TrimSpace(review.Evidence) == "" || len(review.Evidence) > maxEvidence {
		return release, badRequest(warrant.Malformed, "a review needs evidence, of at most 8 KiB, that says what was checked")
	}
	e := &entry{context: record.Context{
		Event: record.Reviewed, Review: &record.Review{Evidence: review.Evidence, Reviewer: reviewer.ID, Through: review.Through},
	}}
	err := l.ledger.commit(e, func(s *state) error {
		writes := l.reviewable(s)
		i := slices.IndexFunc(writes, func(w record.Unreviewed) bool { return w.SequenceNumber == review.Through })
		switch {
		case i < 0:
			return refuse(NothingToReview, nil)
		case writes[i].AgentID == reviewer.ID: // once an agent, and since added as a reviewer
			return refuse(WrongRole, nil)
		}
		release.Write, e.SourceID, e.context.AgentID = Write(writes[i]), writes[i].SourceID, writes[i].AgentID
		return nil
	})
	release.SequenceNumber = e.SequenceNumber
	return release, err
}
