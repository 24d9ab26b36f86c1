package scitt

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"time"
)

// ErrPending reports that a service took a statement but had no receipt for it
// before the client's patience ran out.
var ErrPending = errors.New("the registration is still pending")

// ClientOptions tune a Client. The zero value is ready for use.
type ClientOptions struct {
	// LogKeys pins the keys that may sign receipts. Without it the client
	// believes the keys that the service lists, and so whoever can answer for it.
	LogKeys []crypto.PublicKey
	// Patience bounds the sum of the pauses while one request is pending or the
	// service is busy. The default is 30 seconds; a negative value means none.
	Patience time.Duration
	// Transport carries the requests. The default is http.DefaultTransport.
	Transport http.RoundTripper
}

// A Client talks to one SCRAPI service. It is safe for concurrent use.
type Client struct {
	base     *url.URL
	http     *http.Client
	logKeys  []crypto.PublicKey
	patience time.Duration
}

// NewClient returns a client of the service at serviceURL.
func NewClient(serviceURL string, opts ClientOptions) (*Client, error) {
	base, err := url.Parse(serviceURL)
	if err != nil || base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "" || base.User != nil {
		return nil, errors.New("the service's URL must be http://HOST or https://HOST, with no user or password")
	}
	for _, key := range opts.LogKeys {
		if _, err := algorithmOf(key); err != nil {
			return nil, fmt.Errorf("the pinned log key: %w", err)
		}
	}
	return &Client{
		base: base,
		http: &http.Client{
			Transport: opts.Transport,
			Timeout:   requestTimeout,
			// SCRAPI's redirects mean "not yet", and fetch deals with them.
			CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
		},
		logKeys:  slices.Clone(opts.LogKeys),
		patience: max(cmp.Or(opts.Patience, 30*time.Second), 0),
	}, nil
}

// Keys returns the keys that the service says it signs receipts with.
func (c *Client) Keys(ctx context.Context) ([]crypto.PublicKey, error) {
	body, err := c.fetch(ctx, request{url: c.base.JoinPath(keysPath), accept: mediaCBOR})
	if errors.Is(err, ErrPending) {
		return nil, errors.New("the service kept putting off the request for its keys")
	}
	if err != nil {
		return nil, err
	}
	return parseKeySet(body)
}

// Register has the service log statement, and returns the verified receipt. The
// service's refusal is a *Problem, and a bad receipt's error wraps a Reason.
// After any error the statement may or may not be logged; with wcad's service
// it is safe to register it again.
func (c *Client) Register(ctx context.Context, statement *Statement) (*Proof, error) {
	return c.prove(ctx, statement, request{url: c.base.JoinPath(entriesPath), accept: mediaCOSE, statement: statement.Bytes()})
}

// Resolve returns a fresh, verified receipt for a statement that was registered
// before, from a service whose entry ids are statements' hashes, as wcad's are.
func (c *Client) Resolve(ctx context.Context, statement *Statement) (*Proof, error) {
	return c.prove(ctx, statement, request{url: c.base.JoinPath(entriesPath, fmt.Sprintf("%x", statement.Hash())), accept: mediaCOSE})
}

func (c *Client) prove(ctx context.Context, statement *Statement, req request) (*Proof, error) {
	body, err := c.fetch(ctx, req)
	if err != nil {
		return nil, err
	}
	receipt, err := ParseReceipt(body)
	if err != nil {
		return nil, err
	}
	keys := c.logKeys
	if len(keys) == 0 {
		if keys, err = c.Keys(ctx); err != nil {
			return nil, fmt.Errorf("fetching the log's keys: %w", err)
		}
	}
	return receipt.Verify(statement, keys...)
}
