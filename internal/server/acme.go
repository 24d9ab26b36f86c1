package server

import (
	"context"
	"fmt"
	"net/http"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/acme"
	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/registry"
)

var errACMEOff = &api.Problem{Status: http.StatusNotFound, Reason: string(ca.NotFound), Detail: "this CA has ACME off; its operator turns it on with the setting acme"}

func (s *server) startACME(ctx context.Context) (err error) {
	if !s.config.ACME {
		return nil
	}
	s.acme, err = acme.NewServer(ctx, s.ca.ACME(), acme.Config{
		Validity: s.config.ACMEValidity, HTTPPort: s.config.ACMEHTTPPort, TLSPort: s.config.ACMETLSPort,
		Admit: newLimiter(s.config.EnrolRate).check, Complain: func(r *http.Request, err error) { s.explain(r, err) },
	})
	if err != nil {
		return fmt.Errorf("acme: %w", err)
	}
	return nil
}

func (s *server) serveACME(w http.ResponseWriter, r *http.Request) error {
	if s.acme == nil {
		return errACMEOff
	}
	s.acme.ServeHTTP(w, r)
	return nil
}

func (s *server) grantACME(ctx context.Context, _ registry.Operator, request backend.Request) (backend.Credentials, error) {
	if s.acme == nil {
		return backend.Credentials{}, errACMEOff
	}
	return s.ca.ACME().Grant(ctx, request)
}
