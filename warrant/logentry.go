package warrant

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"

	"github.com/gowebpki/jcs"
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
	if e.Context != nil {
		if context, err = jcs.Transform(e.Context); err != nil {
			return Digest{}, Malformed.because("context: %w", err)
		}
	}
	return Hash(binary.BigEndian.AppendUint64(nil, e.SequenceNumber), e.Query, []byte(e.SourceID), e.Response,
		e.Signature, []byte(e.Timestamp.text), warrantHash, context, e.PreviousHash[:]), nil
}

// logHash returns the digest that stands for c in a log entry.
func (c *Certificate) logHash() ([]byte, error) {
	if c.Credential == nil {
		return nil, errNoCredential()
	}
	attested := c.Attestation.Digest()
	fields := [][]byte{attested[:]}
	for _, text := range []string{c.Credential.sourceJSON, c.Credential.chainJSON} {
		canonical, err := jcs.Transform([]byte(text))
		if err != nil {
			return nil, Malformed.because("warrant_cert: %w", err)
		}
		sum := sha256.Sum256(canonical)
		fields = append(fields, sum[:])
	}
	d := Hash(fields...)
	return d[:], nil
}

// MarshalJSON implements json.Marshaler.
func (e LogEntry) MarshalJSON() ([]byte, error) {
	o := openObject(nil).uint("sequence_number", e.SequenceNumber)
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
	if e.Context != nil {
		o = o.raw("context", compact(e.Context))
	}
	return o.hex("previous_hash", e.PreviousHash[:]).hex("entry_hash", e.EntryHash[:]).close(), nil
}

// UnmarshalJSON implements json.Unmarshaler. It does not check EntryHash.
func (e *LogEntry) UnmarshalJSON(data []byte) error {
	*e = LogEntry{}
	return decode(data, Limits{}, e.read)
}

func (e *LogEntry) read(r reader) error {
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
			return e.Warrant.read(r)
		case "context":
			raw, err := r.Raw()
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
