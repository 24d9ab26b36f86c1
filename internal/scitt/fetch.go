package scitt

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

const (
	requestTimeout = 30 * time.Second
	maxAttempts    = 100
	maxAnswerSize  = MaxReceiptSize
	firstPause     = 250 * time.Millisecond
	longestPause   = 5 * time.Second // unless the service asks for more
)

// A request is a POST of a statement or, without one, a GET.
type request struct {
	url       *url.URL
	accept    string
	statement []byte
}

type answer struct {
	status int
	header http.Header
	body   []byte
}

// fetch returns the body of the final answer to req. It polls while the service
// says "pending" (303 then 302, or 202 then 204), and asks again while it is busy.
func (c *Client) fetch(ctx context.Context, req request) ([]byte, error) {
	patience, backoff := c.patience, firstPause
	for attempt := 1; ; attempt++ {
		got, err := c.send(ctx, req)
		if err != nil {
			return nil, err
		}
		var notYet error
		switch got.status {
		case http.StatusOK, http.StatusCreated:
			return got.body, nil
		case http.StatusSeeOther, http.StatusFound, http.StatusAccepted, http.StatusNoContent:
			if req, err = c.follow(req, got); err != nil {
				return nil, err
			}
			notYet = fmt.Errorf("%w at %s", ErrPending, req.url)
		case http.StatusTooManyRequests, http.StatusServiceUnavailable:
			notYet = parseProblem(got.status, got.body)
		default:
			return nil, parseProblem(got.status, got.body)
		}

		pause := max(backoff, retryAfter(got.header, time.Now()))
		if pause > patience || attempt == maxAttempts {
			return nil, notYet
		}
		patience, backoff = patience-pause, min(2*backoff, longestPause)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (c *Client) send(ctx context.Context, req request) (answer, error) {
	method := http.MethodGet
	if req.statement != nil {
		method = http.MethodPost
	}
	out, err := http.NewRequestWithContext(ctx, method, req.url.String(), bytes.NewReader(req.statement))
	if err != nil {
		return answer{}, err
	}
	out.Header.Set("Accept", req.accept)
	if req.statement != nil {
		out.Header.Set("Content-Type", mediaCOSE)
	}
	response, err := c.http.Do(out)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerSize+1))
	if err != nil {
		return answer{}, fmt.Errorf("reading the answer from %s: %w", req.url, err)
	}
	if len(body) > maxAnswerSize {
		return answer{}, fmt.Errorf("the answer from %s (status %d) is larger than the limit of %d bytes", req.url, response.StatusCode, maxAnswerSize)
	}
	return answer{response.StatusCode, response.Header, body}, nil
}

// follow returns the request with which to poll after a "pending". It keeps to
// the service's origin: a service must not aim its clients at other hosts.
func (c *Client) follow(req request, got answer) (request, error) {
	location := got.header.Get("Location")
	if location == "" {
		if req.statement != nil {
			return request{}, fmt.Errorf("the service answered %d with no Location to poll", got.status)
		}
		return req, nil
	}
	next, err := req.url.Parse(location)
	if err != nil || next.User != nil || origin(next) != origin(c.base) {
		return request{}, fmt.Errorf("not following the service's Location %.200q, which is outside %s", location, origin(c.base))
	}
	return request{url: next, accept: req.accept}, nil
}

func origin(u *url.URL) string {
	port := "80"
	if u.Scheme == "https" {
		port = "443"
	}
	return u.Scheme + "://" + net.JoinHostPort(strings.ToLower(u.Hostname()), cmp.Or(u.Port(), port))
}

// retryAfter reads Retry-After, as seconds or as a date. Without one it is zero.
func retryAfter(header http.Header, now time.Time) time.Duration {
	value := header.Get("Retry-After")
	if date, err := http.ParseTime(value); err == nil {
		return date.Sub(now)
	}
	seconds, _ := strconv.ParseUint(value, 10, 32) // 0 for no number, and the largest for a larger one
	return time.Duration(seconds) * time.Second
}
