package witness

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/warrant-ca/wcad/warrant"
)

const warrantBatch = 4096

// An answer is a call whose response has a warrant.
type answer struct {
	*item
	asked request
	body  []byte
}

// checkWarrants shows who gave each answer. A valid warrant must also be of this
// very call, and of no other, or one could be moved to a place where it was never given.
func (v *verification) checkWarrants(ctx context.Context, items []*item) {
	v.Sources = map[warrant.SourceID]int{}
	seen := map[warrant.Digest]bool{}
	for batch := range slices.Chunk(items, warrantBatch) {
		answers, documents := v.answers(batch)
		for i, result := range v.Warrants.VerifyJSON(ctx, documents) {
			err := result.Err
			if err == nil {
				attestation := &result.Certificate.Attestation
				digest := attestation.Digest()
				if err = answers[i].matches(attestation, v.AgentID); err == nil && seen[digest] {
					err = errors.New("it is also the warrant of an earlier call")
				}
				seen[digest] = true
			}
			if err != nil {
				v.fail(transcriptFile, answers[i].place(), "its warrant: %v", err)
			} else {
				v.Sources[answers[i].asked.source]++
			}
		}
	}
}

func (v *verification) answers(items []*item) (answers []answer, documents [][]byte) {
	for _, it := range items {
		if it.list != realCalls() {
			continue
		}
		asked, requestErr := parseRequest(it.request)
		got, responseErr := parseResponse(it.response)
		switch err := cmp.Or(requestErr, responseErr); {
		case err != nil:
			v.fail(transcriptFile, it.place(), "nothing shows who answered it: %v", err)
		case got.body == nil:
		case got.certificate != nil:
			answers, documents = append(answers, answer{it, asked, got.body}), append(documents, got.certificate)
		case v.AllowUnwarranted:
			v.Unwarranted++
		default:
			v.fail(transcriptFile, it.place(), "its answer has no warrant, so nothing shows who gave it")
		}
	}
	return answers, documents
}

func (a answer) matches(signed *warrant.Attestation, agentID string) error {
	var differs string
	switch {
	case signed.SourceID != a.asked.source:
		differs = "source"
	case !bytes.Equal(signed.Query, a.asked.query):
		differs = "query"
	case !bytes.Equal(signed.Nonce, a.asked.nonce):
		differs = "nonce"
	case !bytes.Equal(signed.Response, a.body):
		differs = "response"
	case signed.AgentID != agentID:
		differs = "agent"
	case a.tool != a.asked.tool():
		differs = "tool"
	default:
		return nil
	}
	return fmt.Errorf("it is valid, but for another %s", differs)
}
