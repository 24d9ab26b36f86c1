package provenance

import (
	"encoding/json"
	"net/http"
	"strings"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
)

const contextHeader = "Execution-Context"

// contextOf returns the tokens in a request's headers, which a proxy may have joined with commas.
func contextOf(r *http.Request) (tokens []string) {
	for _, value := range r.Header.Values(contextHeader) {
		if strings.HasPrefix(value, "{") {
			tokens = append(tokens, value)
		} else {
			tokens = append(tokens, strings.Split(value, ",")...)
		}
	}
	return tokens
}

func (l *Layer) serveAssurance(mux *http.ServeMux) {
	for pattern, serve := range map[string]func(*http.Request) ([]byte, error){
		"GET " + federation.AnchorPath: l.serveTrustAnchor,
		"GET " + federation.KeysPath:   func(*http.Request) ([]byte, error) { return l.assurance.Keys() },

		"GET /v1/assurance": assuranceRoute(l, RoleAgent, func(_ *http.Request, p Principal, _ struct{}) (apae.Capabilities, error) {
			return l.assurance.Capabilities(p.assured()), nil
		}),
		"POST /v1/assurance/tokens": assuranceRoute(l, RoleAgent, func(r *http.Request, p Principal, s apae.Submission) (apae.Receipt, error) {
			s.Context = append(contextOf(r), s.Context...)
			return l.assurance.Submit(r.Context(), p.assured(), s)
		}),
		"POST /v1/assurance/assertions": assuranceRoute(l, RoleAgent, func(r *http.Request, p Principal, q apae.Question) (apae.Issued, error) {
			return apae.Issue(l.assurance.Assert(r.Context(), p.assured(), q))
		}),
		"POST /v1/assurance/delegations": assuranceRoute(l, RoleAgent, func(r *http.Request, p Principal, d apae.Delegation) (apae.Issued, error) {
			d.Context = append(contextOf(r), d.Context...)
			return apae.Issue(l.assurance.Delegate(r.Context(), p.assured(), d))
		}),
		"GET /v1/assurance/compliance": assuranceRoute(l, RoleAgent, func(_ *http.Request, p Principal, _ struct{}) (apae.Issued, error) {
			return apae.Issue(l.assurance.Compliance(p.assured()))
		}),
		"GET /v1/assurance/notices": assuranceRoute(l, RoleAgent, func(_ *http.Request, p Principal, _ struct{}) ([]*ect.Token, error) {
			return l.assurance.Notices(p.assured())
		}),

		"GET /v1/assurance/holds": assuranceRoute(l, RoleReviewer, func(*http.Request, Principal, struct{}) ([]apae.Hold, error) {
			return l.assurance.Holds()
		}),
		"POST /v1/assurance/decisions": assuranceRoute(l, RoleReviewer, func(_ *http.Request, p Principal, d apae.Decision) (apae.Hold, error) {
			return l.assurance.Decide(p.ID, d)
		}),
		"GET /v1/assurance/quarantines": assuranceRoute(l, RoleReviewer, func(*http.Request, Principal, struct{}) ([]apae.Confinement, error) {
			return l.assurance.Quarantines()
		}),
		"POST /v1/assurance/lifts": assuranceRoute(l, RoleReviewer, func(_ *http.Request, p Principal, lift apae.Lift) (apae.Lift, error) {
			return l.assurance.Lift(p.ID, lift)
		}),
	} {
		mux.Handle(pattern, answering(serve))
	}
}

// assuranceRoute authenticates, takes a call's slot, and only then reads a body, if there is one.
func assuranceRoute[In, Out any](l *Layer, role Role, serve func(*http.Request, Principal, In) (Out, error)) func(*http.Request) ([]byte, error) {
	return func(r *http.Request) ([]byte, error) {
		p, leave, err := l.enter(l.slots, wire.Bearer(r.Header), role)
		if err != nil {
			return nil, err
		}
		defer leave()
		var in In
		if r.ContentLength != 0 {
			if err := readJSON(r, (ect.MaxParents+1)*ect.MaxSize, func(body []byte) error { return strictjson.Unmarshal(body, &in) }); err != nil {
				return nil, err
			}
		}
		out, err := serve(r, p, in)
		if err != nil {
			f := failureOf(assuranceFailure(err))
			l.complain(&call{agent: p}, f)
			return nil, f
		}
		return json.Marshal(out)
	}
}

func (l *Layer) serveTrustAnchor(r *http.Request) ([]byte, error) {
	scheme := "https://"
	if r.TLS == nil {
		scheme = "http://"
	}
	return json.Marshal(l.assurance.Anchor(scheme + r.Host))
}
