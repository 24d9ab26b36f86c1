package provenance

import (
	"cmp"
	"encoding/json"
	"errors"
	"io/fs"
	"net/http"
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// ServeHTTP serves the layer's API under /v1/, and /healthz.
func (l *Layer) ServeHTTP(w http.ResponseWriter, r *http.Request) { l.mux.ServeHTTP(w, r) }

func (l *Layer) newMux() *http.ServeMux {
	mux := http.NewServeMux()
	for pattern, serve := range map[string]func(*http.Request) ([]byte, error){
		"POST /v1/call":       l.serveCall,
		"POST /v1/steps":      l.serveStep,
		"POST /v1/clearances": l.serveClearance,
		"GET /v1/sources":     l.serveCatalog,
		"GET /v1/reviews":     l.serveUnreviewed,
		"POST /v1/reviews":    l.serveReview,
		"GET /healthz":        l.serveHealth,
	} {
		mux.Handle(pattern, answering(serve))
	}
	mux.HandleFunc("GET /v1/head", l.serveHead)
	return mux
}

// answering sends what serve returns: JSON, or a problem.
func answering(serve func(*http.Request) ([]byte, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, err := serve(r)
		if err != nil {
			sendRefusal(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Content-Length", strconv.Itoa(len(body)+1))
		w.Header().Set("Cache-Control", "no-store")
		_, _ = w.Write(append(body, '\n')) // the client has gone
	}
}

func sendRefusal(w http.ResponseWriter, err error) {
	refusal := failureOf(err).refusal
	if !refusal.RetryAt.IsZero() {
		w.Header().Set("Retry-After", refusal.RetryAt.UTC().Format(http.TimeFormat))
	}
	wire.Refuse(w, httpd.Problem{Status: refusal.Status, Reason: string(refusal.Reason), Detail: refusal.Detail, Blocked: refusal.Reason == Blocked})
}

// Guard is for a handler that serves the layer in another protocol. It lets through
// only agents' requests, and no more at once than the layer takes calls, before
// any of a body is read.
func (l *Layer) Guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		start := time.Now()
		_, leave, err := l.enter(l.guarded, wire.Bearer(r.Header), RoleAgent)
		if err != nil {
			l.calls.count(nil, err, time.Since(start))
			sendRefusal(w, err)
			return
		}
		defer leave()
		next.ServeHTTP(w, r)
	})
}

// readJSON hands a request's body to parse.
func readJSON(r *http.Request, limit int, parse func([]byte) error) error {
	body, err := wire.ReadAll(r.Body, r.ContentLength, limit)
	if err == nil {
		err = parse(body)
	}
	if err != nil {
		return badRequest(cmp.Or(warrant.ReasonOf(err), warrant.Malformed), err.Error())
	}
	return nil
}

func (l *Layer) serveCall(r *http.Request) ([]byte, error) {
	delivery, err := l.call(r.Context(), wire.Bearer(r.Header), func() (request Request, err error) {
		err = readJSON(r, wire.Envelope(l.config.Trust.Limits.MaxQuery), request.UnmarshalJSON)
		request.ExecutionContext = append(contextOf(r), request.ExecutionContext...)
		request.Run = r.Header.Get(RunHeader)
		return request, err
	})
	if err != nil {
		return nil, err
	}
	return delivery.appendJSON(make([]byte, 0, 2*len(delivery.Response)+3<<10)), nil
}

func (l *Layer) serveCatalog(r *http.Request) ([]byte, error) {
	catalog, err := l.As(wire.Bearer(r.Header)).Catalog(r.Context())
	if err != nil {
		return nil, err
	}
	return json.Marshal(catalog)
}

func (l *Layer) serveUnreviewed(r *http.Request) ([]byte, error) {
	if _, err := l.door.admit(wire.Bearer(r.Header), RoleReviewer); err != nil {
		return nil, err
	}
	return json.Marshal(l.unreviewed())
}

func (l *Layer) serveReview(r *http.Request) ([]byte, error) {
	reviewer, err := l.door.admit(wire.Bearer(r.Header), RoleReviewer)
	if err != nil {
		return nil, err
	}
	var review Review
	if err := readJSON(r, wire.Envelope(maxEvidence), func(body []byte) error { return strictjson.Unmarshal(body, &review) }); err != nil {
		return nil, err
	}
	release, err := l.review(reviewer, review)
	if err != nil {
		return nil, err
	}
	return json.Marshal(release)
}

// serveHead needs no token: a head holds only a number and a hash, and the more
// parties keep one, the harder the log is to cut.
func (l *Layer) serveHead(w http.ResponseWriter, r *http.Request) {
	head, err := l.folder.ReadFile(headFile)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		http.NotFound(w, r)
	case err != nil:
		http.Error(w, "the head cannot be read", http.StatusServiceUnavailable)
	default:
		w.Header().Set("Content-Type", "application/cose")
		_, _ = w.Write(head) // the client has gone
	}
}
