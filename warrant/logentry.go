package warrant

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"sync"

	"github.com/gowebpki/jcs"

	"github.com/warrant-ca/wcad/internal/strictjson"
)

// A LogEntry is one record of a provenance layer's hash-chained attestation
// log. Members that do not apply to its event are left at their zero value.
type LogEntry struct {
	SequenceNumber uint64 // from 1
	Query          []byte
	SourceID       SourceID
	Response       []byte
	Signature      []byte
	Timestamp      Timestamp
	Warrant        *Certificate
	Context        json.RawMessage // an object: event, logged_at, and what the layer decided
	PreviousHash   Digest          // zero in the first entry
	EntryHash      Digest
}

// Digest returns the value that EntryHash must have.
func (e *LogEntry) Digest() (Digest, error) {
	var warrantHash, context []byte
	var err error
	if e.Warrant != nil {
		if warrantHash, err = e.Warrant.logHash(); err != nil {
			return Digest{}, err
		}
	}
	if context = e.Context; context != nil && !strictjson.IsCanonical(context) {
		if context, err = jcs.Transform(e.Context); err != nil {
			return Digest{}, Malformed.because("context: %w", err)
		}
	}
	return Hash(binary.BigEndian.AppendUint64(nil, e.SequenceNumber), e.Query, []byte(e.SourceID), e.Response,
		e.Signature, []byte(e.Timestamp.text), warrantHash, context, e.PreviousHash[:]), nil
}

// logHash returns the digest that stands for c in a log entry.
func (c *Certificate) logHash() ([]byte, error) {
	if c.Credential == nil || c.Credential.canonical == nil {
		return nil, errNoCredential()
	}
	canonical := c.Credential.canonical
	canonical.once.Do(func() { canonical.hashes, canonical.err = c.Credential.hashCanonical() })
	if canonical.err != nil {
		return nil, canonical.err
	}
	attested := c.Attestation.Digest()
	d := Hash(attested[:], canonical.hashes[0][:], canonical.hashes[1][:])
	return d[:], nil
}

type canonicalHashes struct {
	once   sync.Once
	hashes [2]Digest
	err    error
}

// hashCanonical returns SHA-256 of the RFC 8785 forms of the credential's two members.
func (c *Credential) hashCanonical() (hashes [2]Digest, _ error) {
	for i, text := range []string{c.sourceJSON, c.chainJSON} {
		canonical, err := jcs.Transform([]byte(text))
		if err != nil {
			return hashes, Malformed.because("warrant_cert: %w", err)
		}
		hashes[i] = sha256.Sum256(canonical)
	}
	return hashes, nil
}

// MarshalJSON implements json.Marshaler.
func (e LogEntry) MarshalJSON() ([]byte, error) { return e.AppendJSON(nil), nil }

// AppendJSON appends the entry as one line of JSON, with no line end.
func (e *LogEntry) AppendJSON(out []byte) []byte {
	o := openObject(out).uint("sequence_number", e.SequenceNumber)
	if e.Query != nil {
		o = o.payload("query", e.Query)
	}
	o = o.optional("source_id", string(e.SourceID))
	if e.Response != nil {
		o = o.payload("response", e.Response)
	}
	if e.Signature != nil {
		o = o.base64("signature", e.Signature)
	}
	o = o.optional("timestamp", e.Timestamp.text)
	if e.Warrant != nil {
		o = e.Warrant.AppendJSON(o.member("warrant_cert"))
	}
	if strictjson.IsCanonical(e.Context) { // it has no white space, and that is quicker to see
		o = o.raw("context", string(e.Context))
	} else if e.Context != nil {
		o = o.raw("context", compact(e.Context))
	}
	return o.hex("previous_hash", e.PreviousHash[:]).hex("entry_hash", e.EntryHash[:]).close()
}

// UnmarshalJSON implements json.Unmarshaler. It does not check EntryHash.
func (e *LogEntry) UnmarshalJSON(data []byte) error {
	*e = LogEntry{}
	return decode(data, Limits{}, func(r reader) error { return e.read(r, (*Certificate).read) })
}

func (e *LogEntry) read(r reader, readWarrant func(*Certificate, reader) error) error {
	var chained bool
	err := r.Object(func(name []byte) (err error) {
		if r.Null() {
			return nil
		}
		switch string(name) {
		case "sequence_number":
			e.SequenceNumber, err = r.Uint()
			return err
		case "query", "query_b64":
			return r.payload(&e.Query, name)
		case "source_id":
			return readURN(r, &e.SourceID, sourcePrefix)
		case "response", "response_b64":
			return r.payload(&e.Response, name)
		case "signature":
			return r.base64(&e.Signature)
		case "timestamp":
			return r.timestamp(&e.Timestamp)
		case "warrant_cert":
			e.Warrant = new(Certificate)
			return readWarrant(e.Warrant, r)
		case "context":
			raw, err := r.RawObject()
			e.Context = append(e.Context, raw...)
			return err
		case "previous_hash":
			chained = true
			return r.digest(&e.PreviousHash)
		case "entry_hash":
			return r.digest(&e.EntryHash)
		}
		return r.Skip()
	})
	return require(err, need{"sequence_number", e.SequenceNumber != 0},
		need{"previous_hash", chained}, need{"entry_hash", e.EntryHash != Digest{}})
}
