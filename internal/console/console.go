// Package console is the daemon's web pages: the public view of the registry,
// and the operators' desk. The pages have no script, and load nothing but the
// one style sheet.
package console

import (
	"context"
	"html/template"
	"net/http"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/registry"
)

// Options are what the console takes from the daemon.
type Options struct {
	// PublicURL is where operators' pages find the public ones.
	PublicURL string
	// Permit returns an error unless an operator may call the API's route.
	Permit func(by registry.Operator, route string) error
	// Explain turns an error into what a visitor may be told.
	Explain func(*http.Request, error) httpd.Problem
}

// A Console serves the pages of one CA.
type Console struct {
	ca *ca.CA
	Options
	templates  map[string]*template.Template
	ceremonies *ceremonyCache
	working    chan struct{}
	checking   chan struct{}
}

// New returns the console of a CA.
func New(authority *ca.CA, options Options) (*Console, error) {
	templates, err := parseTemplates()
	return &Console{authority, options, templates, newCeremonyCache(), make(chan struct{}, 1), make(chan struct{}, maxChecks)}, err
}

// PublicRoutes returns the pages that anyone may see, by their patterns.
func (c *Console) PublicRoutes() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /{$}":                           c.public(c.hierarchy),
		"GET /console/sources":               c.public(c.sources),
		"GET /console/sources/{id}":          c.public(c.source),
		"GET /console/certificates/{serial}": c.public(c.certificate),
		"GET /console/ceremonies":            c.public(c.ceremonyList),
		"GET /console/ceremonies/{hash}":     c.public(c.ceremony),
		"GET /console/check":                 c.public(c.checkForm),
		"POST /console/check":                c.public(c.check),
		"GET /console/style.css":             http.HandlerFunc(styleSheet),
	}
}

// The API's routes whose roles the operators' pages share.
const (
	apiEnrolments = "GET /v1/enrolments"
	apiEnrolment  = "GET /v1/enrolments/{id}"
	apiApprove    = "POST /v1/enrolments/{id}/approval"
	apiReject     = "POST /v1/enrolments/{id}/rejection"
	apiRevoke     = "POST /v1/revocations"
	apiEvents     = "GET /v1/events"
	apiOperators  = "GET /v1/operators"
	apiSignIn     = "POST /v1/console/links" // every role has it
)

// OperatorRoutes returns the pages for the TLS listener, by their patterns.
func (c *Console) OperatorRoutes() map[string]http.Handler {
	return map[string]http.Handler{
		"GET /{$}":                                 http.RedirectHandler(deskPath, http.StatusSeeOther),
		"GET " + signInPath:                        c.door(c.signInForm),
		"POST " + signInPath:                       c.door(c.signIn),
		"POST /operator/sign-out":                  c.signedIn(apiSignIn, c.signOut),
		"GET /operator/{$}":                        c.signedIn(apiEnrolments, c.queue),
		"GET /operator/enrolments/{id}":            c.signedIn(apiEnrolment, c.enrolment),
		"POST /operator/enrolments/{id}/approval":  c.signedIn(apiApprove, c.approve),
		"POST /operator/enrolments/{id}/rejection": c.signedIn(apiReject, c.reject),
		"GET /operator/revoke":                     c.signedIn(apiRevoke, c.revokeForm),
		"POST /operator/revoke":                    c.signedIn(apiRevoke, c.revoke),
		"GET /operator/expiries":                   c.signedIn(apiSignIn, c.expiries),
		"GET /operator/trail":                      c.signedIn(apiEvents, c.trail),
		"GET /console/style.css":                   http.HandlerFunc(styleSheet),
	}
}

// inTurn runs the costly pages one at a time, so that visitors cannot take the
// processors that OCSP needs. The listener's connections bound those who wait.
func (c *Console) inTurn(ctx context.Context, work func() error) error {
	select {
	case c.working <- struct{}{}:
		defer func() { <-c.working }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}
