package witness

import (
	"cmp"
	"encoding/hex"
	"encoding/json"
	"errors"
	"strings"

	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// A request is the draft's "request" of a call through the layer.
type request struct {
	source       warrant.SourceID
	query, nonce []byte
	mcp          bool
	beside       []warrant.SourceID // with a list of tools, the layer's sources that are not MCP
}

func (r request) json() json.RawMessage {
	out := []byte("{")
	if r.beside != nil {
		out = append(out, `"beside":[`...)
		for i, id := range r.beside {
			out = append(append(out, comma(i)...), canon.String(id)...)
		}
		out = append(out, "],"...)
	}
	if r.mcp {
		out = append(out, `"mcp":true,`...)
	}
	out = hex.AppendEncode(append(out, `"nonce":"`...), r.nonce)
	out = wire.AppendPayload(append(out, `",`...), "query", r.query)
	return append(append(append(out, `,"source_id":`...), canon.String(r.source)...), '}')
}

func parseRequest(text []byte) (r request, _ error) {
	err := wire.Object(text, func(in wire.Reader, name string) error {
		switch name {
		case "source_id":
			return in.Text((*string)(&r.source))
		case "query", "query_b64":
			return in.Payload(&r.query, name)
		case "nonce":
			return in.Hex(&r.nonce)
		case "beside":
			return wire.Decode(in, &r.beside)
		case "mcp":
			return wire.Decode(in, &r.mcp)
		}
		return errors.New("a layer's request has no such member")
	})
	if err == nil && (r.source == "" || r.query == nil) {
		err = errors.New("it is not a request to a provenance layer")
	}
	return r, err
}

func (r request) tool() string { return query.ToolName(r.source, r.mcp, r.query) }

// lists reports whether it asks for a source's tools, which no rule governs.
func (r request) lists() bool { return r.mcp && string(r.query) == query.ListTools }

// Why a call that was allowed has no answer, beside the layer's own reasons.
const (
	unfinished  warrant.Reason = "unfinished"   // the log holds no outcome
	notRecorded warrant.Reason = "not_recorded" // a replay asked what its original did not
)

// failure is the draft's "response" of a call that got no answer.
func failure(reason warrant.Reason) json.RawMessage {
	return canon.Object{"error": canon.Object{"reason": canon.String(reason)}.Join()}.Join()
}

// A response is either of the two, with its warrant still text.
type response struct {
	body        []byte
	certificate json.RawMessage
	level       provenance.Level
	failed      warrant.Reason
}

func parseResponse(text []byte) (r response, _ error) {
	err := wire.Object(text, func(in wire.Reader, name string) (err error) {
		switch name {
		case "response", "response_b64":
			return in.Payload(&r.body, name)
		case "warrant_cert":
			r.certificate, err = in.Raw()
			return err
		case "wal":
			return wire.Decode(in, &r.level)
		case "sequence_number", "warrant", "lowered":
			return in.Skip()
		case "error":
			var e canon.Object
			if err = cmp.Or(wire.Decode(in, &e), canon.Need(e, "reason", &r.failed)); err == nil && (len(e) != 1 || len(r.failed) > 64 || strings.Contains(string(r.failed), " ")) {
				err = errors.New("it holds more than a reason's code")
			}
			return err
		}
		return errors.New("a layer's response has no such member")
	})
	if err == nil && (r.body == nil) == (r.failed == "") {
		err = errors.New("it must be either an answer or an error")
	}
	return r, err
}
