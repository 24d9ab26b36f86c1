package api

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/registry"
)

const maxAnswerSize = 32 << 20

// A Client calls a daemon's API. A refusal comes back as a *Problem.
type Client struct {
	base string
	http *http.Client
}

// NewClient returns a Client for an https address. Without roots it trusts the
// system's; without an identity it can do only what needs no operator.
func NewClient(address string, roots *x509.CertPool, identity *tls.Certificate) (*Client, error) {
	if u, err := url.Parse(address); err != nil || u.Scheme != "https" || u.Host == "" || u.User != nil {
		return nil, errors.New("the API's address must have the form https://HOST[:PORT]")
	}
	config := &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS13}
	if identity != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return identity, nil }
	}
	transport := &http.Transport{TLSClientConfig: config, Proxy: http.ProxyFromEnvironment, TLSHandshakeTimeout: 10 * time.Second}
	return &Client{strings.TrimRight(address, "/"), fetch.Client(&http.Client{Transport: transport, Timeout: time.Minute})}, nil
}

// Enrol submits an application, or collects its result.
func (c *Client) Enrol(ctx context.Context, a registry.Application) (Enrolled, error) {
	return post[Enrolled](ctx, c, "/v1/enrolments", a)
}

// Enrolments is as ca.CA.Enrolments.
func (c *Client) Enrolments(ctx context.Context, state registry.State, after string) ([]registry.Enrolment, error) {
	return call[[]registry.Enrolment](ctx, c, "/v1/enrolments?"+url.Values{"state": {string(state)}, "after": {after}}.Encode(), nil)
}

// Enrolment is as ca.CA.Enrolment.
func (c *Client) Enrolment(ctx context.Context, id string) (registry.Enrolment, error) {
	return call[registry.Enrolment](ctx, c, "/v1/enrolments/"+url.PathEscape(id), nil)
}

// Approve is as ca.CA.Approve.
func (c *Client) Approve(ctx context.Context, id, evidence string) (registry.Enrolment, error) {
	return post[registry.Enrolment](ctx, c, "/v1/enrolments/"+url.PathEscape(id)+"/approval", Approval{evidence})
}

// Reject is as ca.CA.Reject.
func (c *Client) Reject(ctx context.Context, id, reason string) (registry.Enrolment, error) {
	return post[registry.Enrolment](ctx, c, "/v1/enrolments/"+url.PathEscape(id)+"/rejection", Rejection{reason})
}

// Revoke is as ca.CA.Revoke.
func (c *Client) Revoke(ctx context.Context, r Revocation) ([]registry.Certificate, error) {
	return post[[]registry.Certificate](ctx, c, "/v1/revocations", r)
}

// AddDomain is as ca.CA.AddDomain.
func (c *Client) AddDomain(ctx context.Context, d registry.Domain) (registry.Domain, error) {
	return post[registry.Domain](ctx, c, "/v1/domains", d)
}

// RequestIssuer is as ca.CA.RequestIssuer.
func (c *Client) RequestIssuer(ctx context.Context, r ca.IssuerRequest) (ca.IssuerCSRs, error) {
	return post[ca.IssuerCSRs](ctx, c, "/v1/issuers/requests", r)
}

// Import is as ca.CA.Import, and returns the issuers after it.
func (c *Client) Import(ctx context.Context, document []byte) ([]registry.Issuer, error) {
	return call[[]registry.Issuer](ctx, c, "/v1/issuers/imports", document)
}

// Delegate is as ca.CA.Delegate.
func (c *Client) Delegate(ctx context.Context, d ca.Delegation) (json.RawMessage, error) {
	return post[json.RawMessage](ctx, c, "/v1/issuers/delegations", d)
}

// RevokeIssuer is as ca.CA.RevokeIssuer.
func (c *Client) RevokeIssuer(ctx context.Context, r Revocation) ([]registry.Certificate, error) {
	return post[[]registry.Certificate](ctx, c, "/v1/issuers/revocations", r)
}

// Appoint is as ca.CA.Appoint.
func (c *Client) Appoint(ctx context.Context, a ca.Appointment) (ca.Access, error) {
	return post[ca.Access](ctx, c, "/v1/operators", a)
}

// Operators is as ca.CA.Operators.
func (c *Client) Operators(ctx context.Context) ([]registry.Operator, error) {
	return call[[]registry.Operator](ctx, c, "/v1/operators", nil)
}

// Dismiss is as ca.CA.Dismiss.
func (c *Client) Dismiss(ctx context.Context, target string) ([]registry.Operator, error) {
	return post[[]registry.Operator](ctx, c, "/v1/operators/revocations", Revocation{Target: target})
}

// ConsoleLink asks for a link that signs this operator in to the console.
func (c *Client) ConsoleLink(ctx context.Context) (ConsoleLink, error) {
	return post[ConsoleLink](ctx, c, "/v1/console/links", struct{}{})
}

// Events is as ca.CA.Events.
func (c *Client) Events(ctx context.Context, after int64) ([]registry.Event, error) {
	return call[[]registry.Event](ctx, c, "/v1/events?after="+strconv.FormatInt(after, 10), nil)
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (Out, error) {
	body, err := json.Marshal(in)
	if err != nil {
		var none Out
		return none, err
	}
	return call[Out](ctx, c, path, body)
}

// call sends a GET, or a POST if there is a body. It waits out a brief rate limit.
func call[Out any](ctx context.Context, c *Client, path string, body []byte) (out Out, err error) {
	for range 5 {
		var answer []byte
		if answer, err = c.exchange(ctx, path, body); err == nil {
			err = json.Unmarshal(answer, &out)
			break
		}
		if problem, ok := errors.AsType[*Problem](err); !ok || problem.Status != http.StatusTooManyRequests {
			break
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return out, err
		}
	}
	return out, err
}

func (c *Client) exchange(ctx context.Context, path string, body []byte) ([]byte, error) {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.http.Do(request)
	if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
		return nil, fmt.Errorf("the certificate of %s is not trusted; give the CA's api-ca.pem with --api-ca", c.base)
	} else if err != nil {
		return nil, fmt.Errorf("no answer from %s: %w", c.base, errors.Unwrap(err))
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerSize))
	if err != nil || response.StatusCode == http.StatusOK {
		return answer, err
	}
	if problem := new(Problem); json.Unmarshal(answer, problem) == nil && problem.Detail != "" {
		return nil, problem
	}
	return nil, fetch.StatusError{Host: request.URL.Host, Code: response.StatusCode}
}
