package server

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// What caches are told.
const (
	revalidate = "no-cache"
	forever    = "public, max-age=31536000, immutable"
)

// publicHandler serves what anyone may read. Waiting requests end when stop closes.
func (s *server) publicHandler(stop <-chan struct{}) (http.Handler, error) {
	statements, err := s.scittHandler()
	if err != nil {
		return nil, err
	}
	routes := map[string]handler{
		"GET /crl/{file}":            s.crl,
		"GET /issuers":               document(s.issuers),
		"GET /issuers/{file}":        file("application/pkix-cert", revalidate, s.issuerCertificate),
		"GET /domains":               document(s.domains),
		"GET /sources":               document(s.sources),
		"GET /sources/{id}":          document(s.source),
		"GET /certificates/{serial}": document(s.certificate),
		"GET /ceremonies/{hash}":     file("application/json", forever, s.transcript),
		"GET /revocations":           plain(s.ca.RevocationFeed(stop)),
		"GET /log/key":               document(s.logKey),
		"GET /log/checkpoint":        file("text/plain; charset=utf-8", revalidate, s.checkpoint),
		"GET /log/tile/{path...}":    file("application/octet-stream", forever, s.tile),
		"GET /log/proof/{serial}":    document(s.proof),
	}
	if err := s.addTrustAnchor(routes); err != nil {
		return nil, err
	}
	for _, pattern := range scitt.Patterns() {
		routes[pattern] = plain(statements)
	}
	mux, readers := http.NewServeMux(), newLimiter(s.config.PublicRate)
	for pattern, h := range routes {
		s.handle(mux, pattern, readers.before(h))
	}
	s.addPages(mux, readers, s.console.PublicRoutes())

	// OCSP comes before the mux, which would redirect the "//" in base64. It has
	// no limit by address: cached answers are cheap, and the responder queues the rest.
	responder := s.metrics.countedOCSP(s.ca.OCSP())
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/ocsp" || strings.HasPrefix(r.URL.Path, "/ocsp/") {
			responder.ServeHTTP(w, r)
			return
		}
		mux.ServeHTTP(w, r)
	}), nil
}

func (s *server) scittHandler() (http.Handler, error) {
	options := scitt.ServiceOptions{Name: s.config.PublicURL, Logger: s.log, Identify: s.identifyAgent}
	for _, issuer := range s.config.SCITTIssuers {
		keys, err := scitt.ReadPublicKeys(issuer.Key)
		for i := 0; err == nil && i < len(keys); i++ {
			var key warrant.PublicKey
			if key, err = warrant.NewPublicKey(keys[i]); err == nil {
				err = pki.CheckKey(key)
			}
			options.Issuers = append(options.Issuers, scitt.Issuer{Name: issuer.Iss, Key: keys[i]})
		}
		if err != nil {
			return nil, fmt.Errorf("scitt_issuers: %s: %w", issuer.Iss, err)
		}
	}
	return scitt.NewHandler(s.ca.Log().Statements(), options)
}

func plain(h http.Handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		h.ServeHTTP(w, r)
		return nil
	}
}

func file(contentType, cacheControl string, f func(*http.Request) ([]byte, error)) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		body, err := f(r)
		if err == nil {
			w.Header().Set("Cache-Control", cacheControl)
			write(w, contentType, body)
		}
		return err
	}
}

func document[T any](f func(*http.Request) (T, error)) handler {
	return file("application/json", revalidate, func(r *http.Request) ([]byte, error) {
		out, err := f(r)
		if err != nil {
			return nil, err
		}
		body, err := json.Marshal(out)
		return append(body, '\n'), err
	})
}

func (s *server) crl(w http.ResponseWriter, r *http.Request) error {
	crl, err := s.ca.CRL(r.Context(), strings.TrimSuffix(r.PathValue("file"), ".crl"))
	if err != nil {
		return err
	}
	maxAge := max(min(cmp.Or(s.config.HTTPMaxAge, time.Minute), time.Until(crl.NextUpdate)), 0)
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d, public, no-transform, must-revalidate", maxAge/time.Second))
	w.Header().Set("Content-Type", "application/pkix-crl")
	w.Header().Set("ETag", fmt.Sprintf(`"%d"`, crl.Number))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(crl.DER))
	return nil
}

func (s *server) issuers(r *http.Request) ([]registry.Issuer, error) {
	return s.ca.Issuers(r.Context())
}

func (s *server) issuerCertificate(r *http.Request) ([]byte, error) {
	return s.ca.IssuerCertificate(strings.TrimSuffix(r.PathValue("file"), ".crt"))
}

func (s *server) domains(r *http.Request) ([]registry.Domain, error) {
	return s.ca.Domains(r.Context())
}

func (s *server) sources(r *http.Request) (registry.SourcePage, error) {
	domain, domainErr := optional(r.FormValue("domain"), warrant.ParseDomain)
	after, afterErr := optional(r.FormValue("after"), warrant.ParseSourceID)
	if err := cmp.Or(domainErr, afterErr); err != nil {
		return registry.SourcePage{}, badRequest(err)
	}
	return s.ca.Sources(r.Context(), domain, after)
}

func optional[T ~string](typed string, parse func(string) (T, error)) (T, error) {
	if typed == "" {
		return "", nil
	}
	return parse(typed)
}

func (s *server) source(r *http.Request) (registry.Source, error) {
	id, err := warrant.ParseSourceID(r.PathValue("id"))
	if err != nil {
		return registry.Source{}, badRequest(err)
	}
	return s.ca.Source(r.Context(), id)
}

func (s *server) certificate(r *http.Request) (registry.Certificate, error) {
	serial, err := warrant.ParseSerial(r.PathValue("serial"))
	if err != nil {
		return registry.Certificate{}, badRequest(err)
	}
	return s.ca.Certificate(r.Context(), serial)
}

func (s *server) transcript(r *http.Request) ([]byte, error) {
	return s.ca.Transcript(r.Context(), r.PathValue("hash"))
}

func (s *server) logKey(*http.Request) (json.RawMessage, error) { return s.ca.Log().KeyDocument() }

func (s *server) checkpoint(r *http.Request) ([]byte, error) {
	return s.ca.Log().Checkpoint(r.Context())
}

func (s *server) tile(r *http.Request) ([]byte, error) {
	return s.ca.Log().Tile(r.Context(), r.PathValue("path"))
}

func (s *server) proof(r *http.Request) (json.RawMessage, error) {
	serial, err := warrant.ParseSerial(r.PathValue("serial"))
	if err != nil {
		return nil, badRequest(err)
	}
	return s.ca.Log().Proof(r.Context(), serial)
}
