package source

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/warrant-ca/wcad/provenance/internal/query"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
)

// AgentHeader tells an HTTP upstream which agent asks.
const AgentHeader = "Wca-Agent-Id"

// HTTP returns the Upstream for the API under a base URL. A query such as
// "GET /items?id=1" becomes one request under it, with the given header, and the
// response is "HTTP 200", a few header lines, an empty line and the body. A
// redirect is an answer like any other, and is not followed. transport may be nil.
func HTTP(baseURL string, header http.Header, transport http.RoundTripper) (Upstream, error) {
	base, err := url.Parse(baseURL)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Host == "" || base.User != nil || strings.ContainsAny(baseURL, "?#") {
		return nil, errors.New("an upstream is http://HOST[/PATH] or https://HOST[/PATH], with no password or query")
	}
	if transport == nil {
		transport = &http.Transport{MaxIdleConnsPerHost: 256, IdleConnTimeout: 30 * time.Second, ForceAttemptHTTP2: true, MaxResponseHeaderBytes: 64 << 10}
	}
	prefix := strings.TrimSuffix(base.String(), "/")
	return func(ctx context.Context, q Question) ([]byte, error) {
		request, err := newRequest(ctx, prefix, q)
		if err != nil {
			return nil, err
		}
		maps.Copy(request.Header, header)
		response, err := transport.RoundTrip(request)
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		size := response.ContentLength
		if !hasBody(request.Method, response.StatusCode) {
			size = 0
		}
		body, err := wire.ReadAll(response.Body, size, q.MaxResponse)
		if err == nil && size > 0 {
			err = checkLength(len(body), size)
		}
		if err != nil {
			return nil, err
		}
		return append(head(response.StatusCode, response.Header), body...), nil
	}, nil
}

func newRequest(ctx context.Context, prefix string, q Question) (*http.Request, error) {
	parsed, err := query.ParseHTTP(q.Query)
	if err == nil && !httpguts.ValidHeaderFieldValue(q.AgentID+parsed.ContentType) {
		err = errors.New("agent_id or Content-Type holds a control character")
	}
	var request *http.Request
	if err == nil {
		request, err = http.NewRequestWithContext(ctx, parsed.Method, prefix+parsed.Target.RequestURI(), bytes.NewReader(parsed.Body))
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrBadQuery, err)
	}
	request.Header.Set(AgentHeader, q.AgentID)
	if parsed.ContentType != "" {
		request.Header.Set("Content-Type", parsed.ContentType)
	}
	return request, nil
}

// hasBody is false where Content-Length counts bytes that are not sent (RFC 9112, section 6.3).
func hasBody(method string, status int) bool {
	return method != http.MethodHead && status != http.StatusNoContent && status != http.StatusNotModified
}

// checkLength refuses a body that is not the one announced. A negative size announces none.
func checkLength(length int, size int64) error {
	if size >= 0 && int64(length) != size {
		return fmt.Errorf("the body has %d bytes, and its Content-Length says %d", length, size)
	}
	return nil
}

// head is the signed text before a body. Cookies and the like stay out of it.
func head(status int, header http.Header) []byte {
	out := fmt.Appendf(nil, "HTTP %d\n", status)
	for _, name := range []string{"Content-Type", "Content-Encoding", "Location", "Link"} {
		for _, value := range header.Values(name) {
			if httpguts.ValidHeaderFieldValue(value) {
				out = fmt.Appendf(out, "%s: %s\n", name, value)
			}
		}
	}
	return append(out, '\n')
}
