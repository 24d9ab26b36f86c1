// Package wire holds the JSON that passes between a layer and a source, and the
// pieces that the agent's messages share with it.
package wire

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

// A Question is what a layer sends to a source.
type Question struct {
	Query, Nonce []byte
	AgentID      string
}

// JSON encodes the question.
func (q Question) JSON() []byte {
	out := AppendPayload(append(make([]byte, 0, len(q.Query)+256), '{'), "query", q.Query)
	out = strictjson.AppendString(append(out, `,"agent_id":`...), q.AgentID)
	return append(hex.AppendEncode(append(out, `,"nonce":"`...), q.Nonce), `"}`...)
}

// ParseQuestion reverses JSON.
func ParseQuestion(data []byte) (q Question, _ error) {
	err := Object(data, func(r Reader, name string) error {
		switch name {
		case "query", "query_b64":
			return r.Payload(&q.Query, name)
		case "nonce":
			return r.Hex(&q.Nonce)
		case "agent_id":
			return r.Text(&q.AgentID)
		}
		return r.Skip()
	})
	if err == nil && (q.Query == nil || q.Nonce == nil || q.AgentID == "") {
		err = errors.New("query, agent_id and nonce are all needed")
	}
	return q, err
}

// An Answer is what a source sends back. An unsigned one has only Response.
type Answer struct {
	Response, Signature []byte
	Timestamp           warrant.Timestamp
}

// JSON encodes the answer.
func (a Answer) JSON() []byte {
	out := AppendPayload(append(make([]byte, 0, len(a.Response)+256), '{'), "response", a.Response)
	if a.Signature != nil {
		out = strictjson.AppendString(append(out, `,"timestamp":`...), a.Timestamp.String())
		out = append(base64.StdEncoding.AppendEncode(append(out, `,"signature":"`...), a.Signature), '"')
	}
	return append(out, '}')
}

// ParseAnswer reverses JSON. Its errors may quote data.
func ParseAnswer(data []byte) (a Answer, _ error) {
	err := Object(data, func(r Reader, name string) error {
		switch name {
		case "response", "response_b64":
			return r.Payload(&a.Response, name)
		case "timestamp":
			return r.Timestamp(&a.Timestamp)
		case "signature":
			return r.Base64(&a.Signature)
		}
		return r.Skip()
	})
	if err == nil && a.Response == nil {
		err = errors.New("response is missing")
	}
	return a, err
}

// AppendPayload appends a member of exact bytes: as text, or else as name_b64.
func AppendPayload(out []byte, name string, value []byte) []byte {
	out = append(append(out, '"'), name...)
	if utf8.Valid(value) {
		return strictjson.AppendString(append(out, `":`...), value)
	}
	return append(base64.StdEncoding.AppendEncode(append(out, `_b64":"`...), value), '"')
}

// Limits returns limits with the defaults of package warrant filled in.
func Limits(l warrant.Limits) warrant.Limits {
	l.MaxQuery, l.MaxResponse = cmp.Or(l.MaxQuery, 1<<20), cmp.Or(l.MaxResponse, 16<<20)
	l.MinNonce, l.MaxNonce = cmp.Or(l.MinNonce, 16), cmp.Or(l.MaxNonce, 64)
	return l
}

// Envelope returns the most JSON that a payload of the given size can take, with the members around it.
func Envelope(payload int) int { return 6*payload + 32<<10 }

// ReadAll reads a body whose length, if known, is size. Past limit its error wraps warrant.TooLarge.
func ReadAll(body io.Reader, size int64, limit int) ([]byte, error) {
	if size <= int64(limit) {
		buffer := bytes.NewBuffer(make([]byte, 0, min(max(size, 0), 1<<20)+bytes.MinRead))
		if _, err := buffer.ReadFrom(io.LimitReader(body, int64(limit)+1)); buffer.Len() <= limit {
			return buffer.Bytes(), err
		}
	}
	return nil, fmt.Errorf("%w: more than %d bytes", warrant.TooLarge, limit)
}
