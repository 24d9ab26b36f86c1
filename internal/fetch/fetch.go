// Package fetch makes the bounded HTTP requests of wcad's clients.
package fetch

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"time"
)

const timeout = 10 * time.Second

// Client returns base, or a default client, made to follow no redirect: a
// verifier talks only to the addresses that it was given.
func Client(base *http.Client) *http.Client {
	var client http.Client
	if base != nil {
		client = *base
	}
	client.CheckRedirect = func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &client
}

// A StatusError is an answer other than 200.
type StatusError struct {
	Host string
	Code int
}

func (e StatusError) Error() string {
	return fmt.Sprintf("%s answered %d %s", e.Host, e.Code, http.StatusText(e.Code))
}

// A Request describes one exchange.
type Request struct {
	URL         string
	Body        []byte // if not nil, the request is a POST
	ContentType string
	Limit       int           // of the answer, in bytes
	Timeout     time.Duration // default 10 seconds
}

// Do returns the body of a 200 answer.
func (r Request) Do(ctx context.Context, client *http.Client) ([]byte, error) {
	if r.Timeout == 0 {
		r.Timeout = timeout
	}
	ctx, cancel := context.WithTimeout(ctx, r.Timeout)
	defer cancel()
	method := http.MethodGet
	if r.Body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, r.URL, bytes.NewReader(r.Body))
	if err != nil {
		return nil, err
	}
	if r.ContentType != "" {
		request.Header.Set("Content-Type", r.ContentType)
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, StatusError{request.URL.Host, response.StatusCode}
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, int64(r.Limit)+1))
	if len(body) > r.Limit {
		return nil, fmt.Errorf("%s answered with more than %d bytes", request.URL.Host, r.Limit)
	}
	return body, err
}
