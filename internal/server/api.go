package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/registry"
)

// An operation is a route of the API for operators. An admin may call any.
type operation struct {
	pattern string
	roles   []registry.Role // besides admin
	do      act
}

type act func(http.ResponseWriter, *http.Request, registry.Operator) error

func (s *server) operations() []operation {
	auditors, operators := []registry.Role{registry.RoleAuditor}, []registry.Role{registry.RoleOperator}
	both := slices.Concat(auditors, operators)
	return []operation{
		{"GET /v1/enrolments", both, reading(s.enrolments)},
		{"GET /v1/enrolments/{id}", both, reading(s.enrolment)},
		{"POST /v1/enrolments/{id}/approval", auditors, s.approve},
		{"POST /v1/enrolments/{id}/rejection", auditors, s.reject},
		{"GET /v1/events", auditors, reading(s.events)},
		{"POST /v1/revocations", operators, posting(s.revoke)},
		{"POST /v1/domains", operators, posting(s.ca.AddDomain)},
		{"POST /v1/console/links", both, s.consoleLink},
		{"POST /v1/issuers/requests", nil, posting(s.ca.RequestIssuer)},
		{"POST /v1/issuers/imports", nil, s.importDocument},
		{"POST /v1/issuers/delegations", nil, posting(s.ca.Delegate)},
		{"POST /v1/issuers/revocations", nil, posting(s.revokeIssuer)},
		{"GET /v1/operators", nil, reading(s.operators)},
		{"POST /v1/operators", nil, posting(s.ca.Appoint)},
		{"POST /v1/operators/revocations", nil, posting(s.dismiss)},
	}
}

func (s *server) apiHandler() http.Handler {
	mux, strangers := http.NewServeMux(), newLimiter(s.config.EnrolRate)
	for pattern, do := range map[string]act{
		"POST /v1/enrolments":          posting(s.enrol),
		"POST /v1/agents/certificates": posting(s.certifyAgent),
		"POST /v1/acme/credentials":    posting(s.grantACME),
	} {
		s.handle(mux, pattern, strangers.before(func(w http.ResponseWriter, r *http.Request) error { return do(w, r, registry.Operator{}) }))
	}
	s.handle(mux, "/acme/", s.serveACME)
	for _, op := range s.operations() {
		s.handle(mux, op.pattern, func(w http.ResponseWriter, r *http.Request) error {
			by, err := s.authorise(r, op.roles)
			if err != nil {
				return err
			}
			err = op.do(w, r, by)
			if r.Method == http.MethodPost {
				// The path and the body may hold evidence; the audit trail has them.
				s.log.Info("operation", "route", op.pattern, "operator", by.Name, "done", err == nil)
			}
			return err
		})
	}
	s.addPages(mux, newLimiter(s.config.PublicRate), s.console.OperatorRoutes())
	return mux
}

// authorise asks the registry on every request, so that a revoked operator's
// open connection is of no use.
func (s *server) authorise(r *http.Request, roles []registry.Role) (registry.Operator, error) {
	unknown := func(detail string) (registry.Operator, error) {
		return registry.Operator{}, &api.Problem{Status: http.StatusUnauthorized, Reason: "unauthenticated", Detail: detail}
	}
	if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
		return unknown("this needs an operator's certificate: --operator-cert and --operator-key")
	}
	by, err := s.ca.Authenticate(r.Context(), r.TLS.VerifiedChains[0][0])
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok {
		return unknown(refusal.Detail)
	}
	if err != nil {
		return by, err
	}
	return by, permit(by, roles)
}

func permit(by registry.Operator, roles []registry.Role) error {
	if by.Role == registry.RoleAdmin || slices.Contains(roles, by.Role) {
		return nil
	}
	return &api.Problem{Status: http.StatusForbidden, Reason: "forbidden",
		Detail: fmt.Sprintf("%s is an %s, and this needs one of %s", by.Name, by.Role, append(slices.Clone(roles), registry.RoleAdmin))}
}

// reading and posting turn the CA's methods into acts that speak JSON.
func reading[Out any](f func(*http.Request) (Out, error)) act {
	return func(w http.ResponseWriter, r *http.Request, _ registry.Operator) error {
		out, err := f(r)
		if err != nil {
			return err
		}
		return writeJSON(w, out)
	}
}

func posting[In, Out any](f func(context.Context, registry.Operator, In) (Out, error)) act {
	return func(w http.ResponseWriter, r *http.Request, by registry.Operator) error {
		in, err := readJSON[In](r)
		if err != nil {
			return err
		}
		return reading(func(r *http.Request) (Out, error) { return f(r.Context(), by, in) })(w, r, by)
	}
}

func (s *server) enrol(ctx context.Context, _ registry.Operator, a registry.Application) (out api.Enrolled, err error) {
	if out.Enrolment, err = s.ca.Enrol(ctx, a); err != nil || out.Enrolment.State != registry.Issued {
		return out, err
	}
	certificate, err := s.ca.Certificate(ctx, out.Enrolment.Serial)
	if out.Certificate = &certificate; err == nil {
		out.LogProof, err = s.ca.Log().Proof(ctx, certificate.Serial)
	}
	return out, err
}

func (s *server) enrolments(r *http.Request) ([]registry.Enrolment, error) {
	return s.ca.Enrolments(r.Context(), cmp.Or(registry.State(r.FormValue("state")), registry.Pending), r.FormValue("after"))
}

func (s *server) enrolment(r *http.Request) (registry.Enrolment, error) {
	return s.ca.Enrolment(r.Context(), r.PathValue("id"))
}

func (s *server) approve(w http.ResponseWriter, r *http.Request, by registry.Operator) error {
	return posting(func(ctx context.Context, by registry.Operator, a api.Approval) (registry.Enrolment, error) {
		return s.ca.Approve(ctx, by, r.PathValue("id"), a.Evidence)
	})(w, r, by)
}

func (s *server) reject(w http.ResponseWriter, r *http.Request, by registry.Operator) error {
	return posting(func(ctx context.Context, by registry.Operator, a api.Rejection) (registry.Enrolment, error) {
		return s.ca.Reject(ctx, by, r.PathValue("id"), a.Reason)
	})(w, r, by)
}

func (s *server) events(r *http.Request) ([]registry.Event, error) {
	after, err := strconv.ParseInt(cmp.Or(r.FormValue("after"), "0"), 10, 64)
	if err != nil {
		return nil, badRequest(errors.New("after must be a number"))
	}
	return s.ca.Events(r.Context(), after)
}

func (s *server) revoke(ctx context.Context, by registry.Operator, r api.Revocation) ([]registry.Certificate, error) {
	return s.ca.Revoke(ctx, by, r.Target, r.Reason)
}

func (s *server) revokeIssuer(ctx context.Context, by registry.Operator, r api.Revocation) ([]registry.Certificate, error) {
	return s.ca.RevokeIssuer(ctx, by, r.Target, r.Reason)
}

func (s *server) importDocument(w http.ResponseWriter, r *http.Request, by registry.Operator) error {
	document, err := readBody(r, maxImportBody)
	if err == nil {
		err = s.ca.Import(r.Context(), by, document)
	}
	if err != nil {
		return err
	}
	return reading(s.issuers)(w, r, by)
}

func (s *server) operators(r *http.Request) ([]registry.Operator, error) {
	return s.ca.Operators(r.Context())
}

func (s *server) dismiss(ctx context.Context, by registry.Operator, r api.Revocation) ([]registry.Operator, error) {
	return s.ca.Dismiss(ctx, by, r.Target)
}
