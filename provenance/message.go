package provenance

import (
	"crypto"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

const maxParents = 100

// A Request is an agent's call.
type Request struct {
	SourceID     warrant.SourceID
	Query, Nonce []byte
	// DerivedFrom holds the sequence numbers of the deliveries that the query rests
	// on. The answer's warrant is then no higher than any of theirs.
	DerivedFrom []uint64
	// Workflow and ExecutionContext are for a layer with an assurance profile: the name
	// of a workflow in its policy, and the tokens of the tasks that the call rests on.
	Workflow         string
	ExecutionContext []string
	// Run names the run that the call belongs to. Over HTTP it travels in [RunHeader].
	Run string
	// Timestamp and Signature are set by Sign.
	Timestamp warrant.Timestamp
	Signature []byte
}

// NewRequest returns a Request with a fresh nonce.
func NewRequest(source warrant.SourceID, query []byte) Request {
	nonce := make([]byte, 32)
	rand.Read(nonce)
	return Request{SourceID: source, Query: query, Nonce: nonce}
}

// Sign signs the request as WAL-3 demands. It must not be changed afterwards.
func (r *Request) Sign(agentID string, key crypto.Signer, now time.Time) (err error) {
	r.Timestamp = warrant.NewTimestamp(now.Truncate(time.Millisecond))
	r.Signature, err = r.digest(agentID).Sign(key)
	return err
}

func (r *Request) digest(agentID string) warrant.Digest {
	return record.Query{SourceID: r.SourceID, Query: r.Query, Nonce: r.Nonce, AgentID: agentID,
		Timestamp: r.Timestamp.String(), DerivedFrom: r.DerivedFrom}.Digest()
}

func (r *Request) check(limits warrant.Limits) error {
	id, err := warrant.ParseSourceID(string(r.SourceID))
	switch {
	case err != nil:
		return badRequest(warrant.Malformed, "source_id: "+err.Error())
	case len(r.Query) > limits.MaxQuery:
		return badRequest(warrant.TooLarge, fmt.Sprintf("a query has at most %d bytes", limits.MaxQuery))
	case len(r.Nonce) < limits.MinNonce:
		return badRequest(warrant.ShortNonce, fmt.Sprintf("a nonce has at least %d random bytes, in hex", limits.MinNonce))
	case len(r.Nonce) > limits.MaxNonce:
		return badRequest(warrant.TooLarge, fmt.Sprintf("a nonce has at most %d bytes", limits.MaxNonce))
	case len(r.DerivedFrom) > maxParents:
		return badRequest(warrant.TooLarge, fmt.Sprintf("derived_from has at most %d numbers", maxParents))
	}
	for _, parent := range r.DerivedFrom {
		if parent >= 1<<53 { // the log's canonical JSON would round it
			return badRequest(warrant.Malformed, "derived_from holds sequence numbers")
		}
	}
	r.SourceID = id
	return nil
}

// MarshalJSON implements json.Marshaler.
func (r Request) MarshalJSON() ([]byte, error) {
	out := strictjson.AppendString([]byte(`{"source_id":`), r.SourceID)
	out = wire.AppendPayload(append(out, ','), "query", r.Query)
	out = append(hex.AppendEncode(append(out, `,"nonce":"`...), r.Nonce), '"')
	if len(r.DerivedFrom) > 0 {
		out = append(out, `,"derived_from":[`...)
		for _, parent := range r.DerivedFrom {
			out = append(strconv.AppendUint(out, parent, 10), ',')
		}
		out[len(out)-1] = ']'
	}
	if r.Workflow != "" {
		out = strictjson.AppendString(append(out, `,"workflow":`...), r.Workflow)
	}
	if len(r.ExecutionContext) > 0 {
		out = append(out, `,"execution_context":[`...)
		for _, token := range r.ExecutionContext {
			out = append(strictjson.AppendString(out, token), ',')
		}
		out[len(out)-1] = ']'
	}
	if r.Signature != nil {
		out = fmt.Appendf(out, `,"timestamp":"%s","signature":"%s"`, r.Timestamp, base64.StdEncoding.EncodeToString(r.Signature))
	}
	return append(out, '}'), nil
}

// UnmarshalJSON implements json.Unmarshaler.
func (r *Request) UnmarshalJSON(data []byte) error {
	*r = Request{}
	err := wire.Object(data, func(in wire.Reader, name string) error {
		switch name {
		case "source_id":
			return in.Text((*string)(&r.SourceID))
		case "query", "query_b64":
			return in.Payload(&r.Query, name)
		case "nonce":
			return in.Hex(&r.Nonce)
		case "derived_from":
			return wire.Decode(in, &r.DerivedFrom)
		case "workflow":
			return in.Text(&r.Workflow)
		case "execution_context":
			return wire.Decode(in, &r.ExecutionContext)
		case "timestamp":
			return in.Timestamp(&r.Timestamp)
		case "signature":
			return in.Base64(&r.Signature)
		}
		return in.Skip()
	})
	if err == nil && (r.SourceID == "" || r.Query == nil || r.Nonce == nil) {
		err = errors.New("source_id, query and nonce are all needed")
	}
	return err
}

// A Delivery is a source's answer, as the layer hands it over.
type Delivery struct {
	Response    []byte
	Certificate *warrant.Certificate // nil below WAL-2
	// SequenceNumber is the entry that records the delivery; 0 at WAL-0.
	SequenceNumber uint64
	Level          Level
	// Warrant is the source's standing, or less for the reason in Lowered.
	Warrant float64
	Lowered string
	// ExecutionContext is the call's token, if the layer has an assurance profile.
	ExecutionContext string
}

// Why a warrant is below the source's standing.
const (
	loweredUnverified = "unverified"
	loweredByWrite    = "unreviewed_write"
	loweredByParent   = "derived_from"
)

// MarshalJSON implements json.Marshaler.
func (d Delivery) MarshalJSON() ([]byte, error) { return d.appendJSON(nil), nil }

func (d *Delivery) appendJSON(out []byte) []byte {
	out = append(wire.AppendPayload(append(out, '{'), "response", d.Response), `,"warrant_cert":`...)
	if d.Certificate == nil {
		out = append(out, "null"...)
	} else {
		out = d.Certificate.AppendJSON(out)
	}
	if d.SequenceNumber != 0 {
		out = strconv.AppendUint(append(out, `,"sequence_number":`...), d.SequenceNumber, 10)
	}
	out = strconv.AppendInt(append(out, `,"wal":`...), int64(d.Level), 10)
	out = strconv.AppendFloat(append(out, `,"warrant":`...), d.Warrant, 'g', -1, 64)
	if d.Lowered != "" {
		out = strictjson.AppendString(append(out, `,"lowered":`...), d.Lowered)
	}
	if d.ExecutionContext != "" {
		out = strictjson.AppendString(append(out, `,"execution_context":`...), d.ExecutionContext)
	}
	return append(out, '}')
}

// UnmarshalJSON implements json.Unmarshaler. It verifies nothing.
func (d *Delivery) UnmarshalJSON(data []byte) error {
	*d = Delivery{}
	err := wire.Object(data, func(in wire.Reader, name string) error {
		switch name {
		case "response", "response_b64":
			return in.Payload(&d.Response, name)
		case "warrant_cert":
			return wire.Decode(in, &d.Certificate)
		case "sequence_number":
			return wire.Decode(in, &d.SequenceNumber)
		case "wal":
			return wire.Decode(in, &d.Level)
		case "warrant":
			return in.Float(&d.Warrant)
		case "lowered":
			return in.Text(&d.Lowered)
		case "execution_context":
			return in.Text(&d.ExecutionContext)
		}
		return in.Skip()
	})
	if err == nil && d.Response == nil {
		err = errors.New("response is missing")
	}
	return err
}

// A Catalog tells an agent who it is to the layer, and what it can call.
type Catalog struct {
	AgentID string         `json:"agent_id"`
	Sources []CatalogEntry `json:"sources"`
}

// A CatalogEntry is what an agent may know of a route.
type CatalogEntry struct {
	SourceID warrant.SourceID `json:"source_id"`
	Level    Level            `json:"wal"`
	MCP      bool             `json:"mcp"`
}
