package warrant

import (
	"bytes"
	"sync"
	"time"
)

// A LogResult is the outcome for one entry of a log. Entry is set if it could
// be read, and Chain if it is valid and holds a warrant.
type LogResult struct {
	Entry *LogEntry
	Chain *Chain
	Err   error
}

// VerifyLogEntries checks each entry by itself, on all cores: its hash, and that
// its warrant, if it has one, is of this very call and was valid at the context's
// logged_at. It leaves to the caller how the entries link up, and the status of
// each Chain, since what a revocation means for an entry depends on when it came.
func (v *Verifier) VerifyLogEntries(documents [][]byte) []LogResult {
	results := make([]LogResult, len(documents))
	inSpans(len(documents), func(start, end int) { v.verifyLogSpan(documents[start:end], results[start:end]) })
	return results
}

func (v *Verifier) verifyLogSpan(documents [][]byte, results []LogResult) {
	warrants, groups := make([]Result, 0, len(documents)), make([]*group, 0, len(documents))
	warranted := make([]*LogResult, 0, len(documents))
	known := make(map[*Credential]*group)
	for i, document := range documents {
		result := &results[i]
		if result.Entry, result.Err = v.parser.parseLogEntry(document); result.Err == nil {
			result.Err = result.Entry.checkHash()
		}
		if result.Err != nil || result.Entry.Warrant == nil {
			continue
		}
		credential := result.Entry.Warrant.Credential
		if known[credential] == nil {
			known[credential] = v.timelessGroup(credential)
		}
		if result.Chain, result.Err = v.checkLogged(result.Entry, known[credential]); result.Err == nil {
			warrants, groups = append(warrants, Result{Certificate: result.Entry.Warrant}), append(groups, known[credential])
			warranted = append(warranted, result)
		}
	}
	v.checkAttestations(warrants, groups)
	for i, result := range warranted {
		if result.Err = warrants[i].Err; result.Err != nil {
			result.Chain = nil
		}
	}
}

// timelessGroup is a group whose chain is not held against any one time.
func (v *Verifier) timelessGroup(credential *Credential) *group {
	return &group{
		chain: sync.OnceValues(func() (*Chain, error) {
			chain, err := v.currentChain(credential, credential.source.ValidFrom.time)
			if chain != nil {
				return chain, nil
			}
			return nil, err
		}),
		forged: func() error { return BadSignature.because("%s did not sign this call", credential.source.SourceID) },
	}
}

func (e *LogEntry) checkHash() error {
	digest, err := e.Digest()
	if err == nil && digest != e.EntryHash {
		err = BadEntryHash.because("the entry was changed after its entry_hash was made")
	}
	return err
}

// checkLogged makes the checks that a logged warrant needs beyond a bare one.
func (v *Verifier) checkLogged(e *LogEntry, g *group) (*Chain, error) {
	a := &e.Warrant.Attestation
	if e.SourceID != a.SourceID || e.Timestamp.text != a.Timestamp.text || !bytes.Equal(e.Query, a.Query) ||
		!bytes.Equal(e.Response, a.Response) || !bytes.Equal(e.Signature, a.Signature) {
		return nil, BadSignature.because("the entry differs from the call that its warrant attests")
	}
	loggedAt, err := e.loggedAt(v.limits)
	if err != nil {
		return nil, err
	}
	chain, err := g.chain()
	if err == nil {
		err = chain.window.check("the entry's logged_at", loggedAt)
	}
	if err != nil {
		return nil, err
	}
	return chain, nil
}

func (e *LogEntry) loggedAt(limits Limits) (time.Time, error) {
	var at Timestamp
	err := decode(e.Context, limits, within("context", func(r reader) error {
		err := r.Object(func(name []byte) error {
			if string(name) == "logged_at" {
				return r.timestamp(&at)
			}
			return r.Skip()
		})
		return require(err, need{"logged_at", !at.IsZero()})
	}))
	return at.time, err
}

func (p *parser) parseLogEntry(document []byte) (*LogEntry, error) {
	e := new(LogEntry)
	err := decode(document, p.limits, func(r reader) error { return e.read(r, p.readLogged) })
	if err != nil {
		return nil, err
	}
	return e, nil
}

// readLogged reads the warrant inside an entry. As in parse, a credential that
// follows a leading attestation is recalled by its very bytes, and not scanned.
func (p *parser) readLogged(c *Certificate, r reader) error {
	var parts credentialParts
	var rest []byte
	leading := true
	err := r.Object(func(name []byte) error {
		if string(name) != "attestation" {
			leading = false
			return parts.read(r, name)
		}
		if err := c.Attestation.read(r); err != nil || !leading {
			return err
		}
		rest = r.Rest()
		if end := bytes.Index(rest, []byte(`]},"context":`)) + len("]"); end > 0 {
			if c.Credential = p.byLogEnding.get(rest[:end+len("}")]); c.Credential != nil {
				r.Advance(end)
			}
		}
		return nil
	})
	if err != nil || c.Credential != nil {
		return err
	}
	if err = parts.check(c.checkPresent(nil)); err == nil {
		c.Credential, err = p.credential(parts)
	}
	if err == nil && rest != nil {
		ending := rest[:len(rest)-len(r.Rest())]
		p.byLogEnding.add(ending, c.Credential, len(ending))
	}
	return err
}

// A LogReader reads many entries, and each distinct credential among them only
// once. The zero LogReader is ready for concurrent use.
type LogReader struct{ parser parser }

// Read parses an entry and checks its EntryHash. It does not verify a warrant.
func (l *LogReader) Read(document []byte) (*LogEntry, error) {
	e, err := l.parser.parseLogEntry(document)
	if err == nil {
		err = e.checkHash()
	}
	if err != nil {
		return nil, err
	}
	return e, nil
}
