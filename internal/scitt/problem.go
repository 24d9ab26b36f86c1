package scitt

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/fxamacker/cbor/v2"
)

// The media types and paths of SCRAPI.
const (
	mediaCOSE      = "application/cose"
	mediaCBOR      = "application/cbor"
	mediaStatement = "application/scitt-statement+cose"
	mediaProblem   = "application/concise-problem-details+cbor"

	keysPath    = "/.well-known/scitt-keys"
	entriesPath = "/entries"
)

// A Problem is a service's error: an HTTP status, with Concise Problem Details
// (RFC 9290) if the service gave any.
type Problem struct {
	Status int    `cbor:"-"`
	Title  string `cbor:"-1,keyasint,omitempty"`
	Detail string `cbor:"-2,keyasint,omitempty"`
}

func (p *Problem) Error() string {
	text := fmt.Sprintf("the service answered %d %.100s", p.Status, p.Title)
	if p.Detail != "" {
		text += fmt.Sprintf(": %.500s", p.Detail)
	}
	return strings.Join(strings.Fields(text), " ") // its words must not pass for lines of ours
}

// parseProblem makes what it can of an error's body.
func parseProblem(status int, body []byte) *Problem {
	var p Problem
	if cbor.Unmarshal(body, &p) != nil || p.Title == "" {
		p.Title = http.StatusText(status)
	}
	p.Status = status
	return &p
}

// refusalProblem words the refusal of a statement with SCRAPI's titles.
func refusalProblem(err error) *Problem {
	status, title := http.StatusBadRequest, "Rejected"
	switch reason, _ := errors.AsType[Reason](err); reason {
	case Malformed:
		title = "Malformed request"
	case TooLarge:
		status, title = http.StatusRequestEntityTooLarge, "Content Too Large"
	case UnsupportedAlgorithm:
		title = "Bad Signature Algorithm"
	case DetachedPayload:
		title = "Payload Missing"
	}
	return &Problem{status, title, strings.ToValidUTF8(fmt.Sprintf("%.500s", err), "?")}
}
