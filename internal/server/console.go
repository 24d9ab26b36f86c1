package server

import (
	"net/http"
	"slices"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/console"
	"github.com/warrant-ca/wcad/registry"
)

func (s *server) bindConsole() (err error) {
	operations := s.operations()
	s.console, err = console.New(s.ca, console.Options{
		PublicURL: s.config.PublicURL,
		Explain:   s.explain,
		Permit: func(by registry.Operator, route string) error {
			i := slices.IndexFunc(operations, func(op operation) bool { return op.pattern == route })
			if i < 0 {
				return &api.Problem{Status: http.StatusForbidden, Reason: "forbidden", Detail: "the API has no route " + route}
			}
			return permit(by, operations[i].roles)
		},
	})
	return err
}

// addPages adds the console's pages, with the public listener's limit for each client.
func (s *server) addPages(mux *http.ServeMux, readers *limiter, pages map[string]http.Handler) {
	for pattern, page := range pages {
		s.handle(mux, pattern, readers.before(plain(page)))
	}
}

// consoleLink names the host by which the operator has just reached the API, since their browser will too.
func (s *server) consoleLink(w http.ResponseWriter, r *http.Request, by registry.Operator) error {
	if _, err := readJSON[struct{}](r); err != nil {
		return err
	}
	invitation, expires, err := s.ca.Sessions().Invite(r.Context(), by)
	if err != nil {
		return err
	}
	return writeJSON(w, api.ConsoleLink{URL: console.SignInURL(r.Host, invitation), ExpiresAt: expires})
}
