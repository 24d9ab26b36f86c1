// Package query reads the two kinds of query that wrapped sources answer. A
// source acts on this reading and a layer classifies by it, so the two agree.
package query

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/url"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
)

// An HTTP query is "METHOD /path?query", then perhaps a Content-Type line, then
// perhaps an empty line and a body.
type HTTP struct {
	Method      string
	Target      *url.URL // a path and a query string, never a host
	ContentType string
	Body        []byte
}

// ParseHTTP refuses whatever could leave the upstream's host or base path.
func ParseHTTP(query []byte) (HTTP, error) {
	line, rest := cutLine(query)
	method, target, _ := strings.Cut(line, " ")
	if !slices.Contains([]string{"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}, method) {
		return HTTP{}, errors.New(`a query starts with a method and a path, as in "GET /items?id=1"`)
	}
	parsed, err := url.ParseRequestURI(target)
	if err != nil || target[0] != '/' || strings.ContainsAny(target, " #") || climbs(parsed.Path) {
		return HTTP{}, errors.New("a query's target is a plain path, with no host, space, backslash or dot segment")
	}
	q := HTTP{Method: method, Target: parsed}
	if line, rest = cutLine(rest); line != "" {
		name, value, _ := strings.Cut(line, ":")
		q.ContentType = strings.TrimSpace(value)
		if line, rest = cutLine(rest); line != "" || !strings.EqualFold(name, "Content-Type") {
			return HTTP{}, errors.New("a query has no header but Content-Type; an empty line comes before its body")
		}
	}
	q.Body = rest
	return q, nil
}

func cutLine(text []byte) (string, []byte) {
	line, rest, _ := bytes.Cut(text, []byte("\n"))
	return strings.TrimSuffix(string(line), "\r"), rest
}

// climbs reports a decoded path that some server would resolve to elsewhere:
// some drop ";parameters", and some decode a second time.
func climbs(path string) bool {
	for range 4 {
		if strings.HasPrefix(path, "//") || strings.ContainsAny(path, "\\\x00") {
			return true
		}
		for segment := range strings.SplitSeq(path, "/") {
			if segment, _, _ = strings.Cut(segment, ";"); segment == "." || segment == ".." {
				return true
			}
		}
		if !strings.Contains(path, "%") {
			return false
		}
		again := strings.NewReplacer("%25", "%", "%2e", ".", "%2f", "/", "%5c", `\`, "%3b", ";").Replace(strings.ToLower(path))
		if again == strings.ToLower(path) {
			return false
		}
		path = again
	}
	return true
}

// ListTools is the query for all of an MCP source's tools.
const ListTools = `{"method":"tools/list"}`

// A ToolCall is the query for one tool of an MCP source.
type ToolCall struct {
	Name      string
	Arguments json.RawMessage // nil, or valid JSON
}

// JSON returns the query.
func (c ToolCall) JSON() []byte {
	out := strictjson.AppendString([]byte(`{"method":"tools/call","params":{"name":`), c.Name)
	if c.Arguments != nil {
		out = append(append(out, `,"arguments":`...), c.Arguments...)
	}
	return append(out, "}}"...)
}

// ParseToolCall reverses JSON.
func ParseToolCall(query []byte) (c ToolCall, _ error) {
	var method string
	errUnknown := errors.New("unknown member")
	err := wire.Object(query, func(r wire.Reader, name string) error {
		switch name {
		case "method":
			return r.Text(&method)
		case "params":
			return r.Object(func(name []byte) (err error) {
				switch string(name) {
				case "name":
					return r.Text(&c.Name)
				case "arguments":
					c.Arguments, err = r.Raw()
					return err
				}
				return errUnknown
			})
		}
		return errUnknown
	})
	if err == nil && (method != "tools/call" || c.Name == "") {
		err = errors.New(`a query is ` + ListTools + ` or {"method":"tools/call","params":{"name":…,"arguments":…}}`)
	}
	return c, err
}

// A Reply is an MCP source's response: a JSON-RPC result, or error.
type Reply struct {
	Result json.RawMessage `json:"result,omitempty"`
	Error  json.RawMessage `json:"error,omitempty"`
}

// ParseReply reads a Reply.
func ParseReply(response []byte) (reply Reply, _ error) {
	err := strictjson.Unmarshal(response, &reply)
	if err == nil && (reply.Result == nil) == (reply.Error == nil) {
		err = errors.New("a reply has either a result or an error")
	}
	return reply, err
}
