// Package source makes a service a signing source, without changing it.
//
// [Middleware] does so for an http.Handler in the same program. [New] does so for
// any [Upstream]: [HTTP] reaches an API elsewhere, and package mcp an MCP server.
// A provenance layer then sends POST {query, agent_id, nonce} to the [Handler].
package source

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// A Question is what a layer asks on an agent's behalf.
type Question struct {
	Query []byte
	// AgentID is the caller's word, so it is worth as much as the mTLS in front.
	AgentID string
	// MaxResponse is the most bytes that will be signed.
	MaxResponse int
}

// An Upstream returns its service's own answer to a query, a refusal included.
// If the service gave none it returns an error, and nothing is signed.
type Upstream func(context.Context, Question) (response []byte, _ error)

// ErrBadQuery is wrapped by an Upstream that could not put the query to its service.
var ErrBadQuery = errors.New("bad query")

// Config sets up a Handler.
type Config struct {
	Key        crypto.Signer
	Credential *warrant.Credential
	// Unsigned answers with no key and no signature, which suits a layer up to WAL-1.
	Unsigned bool

	Rate     float64       // queries a second, in bursts of up to a second's worth; 0 is no limit
	MaxCalls int           // in progress at once; default 256
	Timeout  time.Duration // for the upstream's answer; default 25 seconds
	Limits   warrant.Limits
	Now      func() time.Time
	Logger   *slog.Logger
}

// A Handler answers a provenance layer. It is safe for concurrent use.
type Handler struct {
	config   Config
	upstream Upstream
	signer   atomic.Pointer[warrant.Signer]
	limiter  *rate.Limiter
	slots    chan struct{}

	volume          volume
	limited, failed atomic.Uint64
	complaints      rate.Sometimes
}

// New returns a Handler that signs what upstream answers.
func New(config Config, upstream Upstream) (*Handler, error) {
	if !(config.Rate >= 0) || config.MaxCalls < 0 || config.Timeout < 0 {
		return nil, errors.New("a source's rate and limits cannot be negative")
	}
	if config.Now == nil {
		config.Now = time.Now
	}
	config.Limits, config.Timeout = wire.Limits(config.Limits), cmp.Or(config.Timeout, 25*time.Second)
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	h := &Handler{config: config, upstream: upstream, slots: make(chan struct{}, cmp.Or(config.MaxCalls, 256))}
	h.complaints.Interval = time.Second
	if config.Rate > 0 {
		h.limiter = rate.NewLimiter(rate.Limit(config.Rate), int(min(max(config.Rate, 1), 1e9)))
	}
	if config.Unsigned {
		if config.Key != nil {
			return nil, errors.New("an unsigned source takes no key")
		}
		return h, nil
	}
	if err := h.Renew(config.Key, config.Credential); err != nil {
		return nil, err
	}
	return h, nil
}

// Renew signs with another certificate, and perhaps another key, from now on.
// If they do not belong together, nothing changes.
func (h *Handler) Renew(key crypto.Signer, credential *warrant.Credential) error {
	signer, err := warrant.NewSigner(warrant.SignerConfig{Key: key, Credential: credential, Now: h.config.Now, Limits: h.config.Limits})
	if err != nil {
		return err
	}
	if first := h.config.Credential; first != nil && first.Source().SourceID != credential.Source().SourceID {
		return fmt.Errorf("the certificate is for %s, not for %s", credential.Source().SourceID, first.Source().SourceID)
	}
	h.signer.Store(signer)
	return nil
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	answer, problem := h.answer(r)
	if problem != nil {
		problem.Send(w)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(answer.JSON()) // the client has gone
}

func problem(status int, reason warrant.Reason, detail string) *httpd.Problem {
	return &httpd.Problem{Status: status, Reason: string(reason), Detail: detail}
}

func (h *Handler) answer(r *http.Request) (wire.Answer, *httpd.Problem) {
	// A web page can post to loopback, and no layer sends Origin.
	if r.Method != http.MethodPost || r.Header.Get("Origin") != "" {
		return wire.Answer{}, problem(http.StatusMethodNotAllowed, warrant.Malformed, "a provenance layer sends POST {query, agent_id, nonce}")
	}
	if !h.admit() {
		h.limited.Add(1)
		return wire.Answer{}, problem(http.StatusTooManyRequests, "rate_limited", "too many queries; try again shortly")
	}
	defer func() { <-h.slots }()
	q, err := h.readQuestion(r)
	if err != nil {
		return wire.Answer{}, problem(http.StatusBadRequest, cmp.Or(warrant.ReasonOf(err), warrant.Malformed), err.Error())
	}

	ctx, cancel := context.WithTimeout(r.Context(), h.config.Timeout)
	defer cancel()
	response, err := h.upstream(ctx, Question{q.Query, q.AgentID, h.config.Limits.MaxResponse})
	if err == nil && len(response) > h.config.Limits.MaxResponse {
		err = errTooLarge(h.config.Limits.MaxResponse)
	}
	switch {
	case errors.Is(err, ErrBadQuery):
		return wire.Answer{}, problem(http.StatusBadRequest, "bad_query", err.Error())
	case err != nil:
		return wire.Answer{}, h.fail(err, problem(http.StatusBadGateway, "upstream_failed", "the service gave no whole answer, so nothing was signed"))
	}
	return h.sign(r.Context(), warrant.Call{Query: q.Query, Response: response, Nonce: q.Nonce, AgentID: q.AgentID})
}

func errTooLarge(limit int) error {
	return fmt.Errorf("%w: the response has more than %d bytes", warrant.TooLarge, limit)
}

// admit takes a slot, if the rate allows and one is free.
func (h *Handler) admit() bool {
	if h.limiter != nil && !h.limiter.AllowN(h.config.Now(), 1) {
		return false
	}
	select {
	case h.slots <- struct{}{}:
		return true
	default:
		return false
	}
}

// readQuestion refuses what could not be signed before the upstream acts on it.
func (h *Handler) readQuestion(r *http.Request) (q wire.Question, _ error) {
	limits := h.config.Limits
	body, err := wire.ReadAll(r.Body, r.ContentLength, wire.Envelope(limits.MaxQuery))
	if err == nil {
		q, err = wire.ParseQuestion(body)
	}
	switch {
	case err != nil:
		return q, err
	case len(q.Nonce) < limits.MinNonce:
		return q, fmt.Errorf("%w: a nonce has at least %d bytes", warrant.ShortNonce, limits.MinNonce)
	case len(q.Query) > limits.MaxQuery || len(q.Nonce) > limits.MaxNonce || len(q.AgentID) > 4<<10:
		return q, fmt.Errorf("%w: the query, nonce or agent_id is past its limit", warrant.TooLarge)
	}
	return q, nil
}

func (h *Handler) sign(ctx context.Context, call warrant.Call) (wire.Answer, *httpd.Problem) {
	signer := h.signer.Load()
	if signer == nil {
		return wire.Answer{Response: call.Response}, nil
	}
	c, err := signer.Sign(ctx, call)
	if err != nil {
		return wire.Answer{}, h.fail(err, problem(http.StatusServiceUnavailable, "cannot_sign", "the key is away, or its certificate is not valid now"))
	}
	if h.volume.count(h.config.Now()) {
		h.config.Logger.Warn("signing far more than usual; check who is calling")
	}
	return wire.Answer{Response: call.Response, Timestamp: c.Attestation.Timestamp, Signature: c.Attestation.Signature}, nil
}

func (h *Handler) fail(cause error, p *httpd.Problem) *httpd.Problem {
	h.failed.Add(1)
	h.complaints.Do(func() { h.config.Logger.Error("a query failed", "reason", p.Reason, "error", cause) })
	return p
}
