package attestlog

import (
	"encoding/hex"
	"errors"
	"runtime"

	"github.com/warrant-ca/wcad/internal/curve"
	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/parallel"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// An entry has had the checks that need no other entry.
type entry struct {
	warrant.LogResult
	context  record.Context
	question question
}

func (v *verification) checkEach(batch []jsonl.Document) []entry {
	documents := make([][]byte, len(batch))
	for i, document := range batch {
		documents[i] = document.Data
	}
	entries := make([]entry, len(batch))
	for i, result := range v.read(documents) {
		if entries[i].LogResult = result; batch[i].TooLong {
			entries[i].Err = because(warrant.TooLarge, "the line is past the limit")
		}
	}
	const span = 256
	parallel.For((len(entries)+span-1)/span, runtime.GOMAXPROCS(0), func(i int) {
		v.checkContexts(entries[i*span : min((i+1)*span, len(entries))])
	})
	return entries
}

// read checks hashes and warrants. With no root, it can pass only entries that have no warrant.
func (v *verification) read(documents [][]byte) []warrant.LogResult {
	if v.verifier != nil {
		return v.verifier.VerifyLogEntries(documents)
	}
	var reader warrant.LogReader
	results := make([]warrant.LogResult, len(documents))
	for i, document := range documents {
		r := &results[i]
		if r.Entry, r.Err = reader.Read(document); r.Err == nil && r.Entry.Warrant != nil {
			r.Err = errNoRoot
		}
	}
	return results
}

var errNoRoot = errors.New("the log holds warrants, and verifying them needs a root")

func (v *verification) checkContexts(entries []entry) {
	var signed []*entry
	var signatures []curve.Item
	for i := range entries {
		e := &entries[i]
		if e.Err == nil {
			e.Err = e.readContext()
		}
		if e.Err != nil {
			continue
		}
		if e.question = v.requests.questionOf(e); e.context.AgentProof != nil {
			signed, signatures = append(signed, e), append(signatures, e.querySignature())
		}
	}
	for i, valid := range v.agents.Verify(signatures) {
		if !valid {
			signed[i].Err = because(BadQuerySignature, "the agent's key did not sign this query")
		}
	}
}

// readContext also holds what the context claims against what the entry proves.
func (e *entry) readContext() (err error) {
	if e.context, err = record.Parse(e.Entry.Context); err != nil {
		return because(warrant.Malformed, "context: %w", err)
	}
	c, certificate := &e.context, e.Entry.Warrant
	switch {
	case certificate != nil && c.AgentID != "" && c.AgentID != certificate.Attestation.AgentID:
		return because(warrant.BadSignature, "the warrant was made for another agent")
	case certificate == nil && (e.Entry.Signature != nil || c.WAL >= 2 || c.Warrant != nil && *c.Warrant != 0):
		return because(MissingWarrant, "the entry claims a verified answer, and holds no warrant_cert")
	case c.Event != record.Delivered && (certificate != nil || e.Entry.Response != nil):
		return because(warrant.Malformed, "only a delivery holds a response")
	}
	return nil
}

func (e *entry) querySignature() curve.Item {
	c := &e.context
	nonce, _ := hex.DecodeString(c.Nonce) // a bad one fails the signature
	digest := record.Query{
		SourceID: e.Entry.SourceID, Query: e.Entry.Query, Nonce: nonce, AgentID: c.AgentID, Timestamp: c.AgentProof.Timestamp, DerivedFrom: c.DerivedFrom,
	}.Digest()
	// A SubjectPublicKeyInfo ends in the key's point.
	der, size := c.AgentProof.Key.DER(), 65
	if len(der) < size {
		size = min(len(der), 32)
	}
	return curve.Item{Key: curve.PublicKey(der[len(der)-size:]), Message: digest[:], Signature: c.AgentProof.Signature}
}
