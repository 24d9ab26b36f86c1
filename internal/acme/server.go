// Package acme serves RFC 8555 to approved sources. The protocol is smallstep's;
// this package gives it our database to keep its state in, our CA to sign and
// revoke with, and a client that reaches audited hosts only.
package acme

import (
	"context"
	"crypto/x509"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/go-chi/chi/v5"
	step "github.com/smallstep/certificates/acme"
	stepapi "github.com/smallstep/certificates/acme/api"
	steplog "github.com/smallstep/certificates/api/log"
	"github.com/smallstep/certificates/authority"
	"github.com/smallstep/certificates/authority/config"
	"github.com/smallstep/certificates/authority/provisioner"

	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/store"
)

const (
	// provisionerName is the first segment of every path.
	provisionerName = "acme"
	maxBody         = 32 << 10

	// MaxValidity is the longest that a certificate may last.
	MaxValidity = 30 * 24 * time.Hour
)

// Config configures a Server. Every field is required.
type Config struct {
	Validity          time.Duration // of a certificate
	HTTPPort, TLSPort int           // where challenges are checked

	// Admit may turn a request away for coming too often.
	Admit func(*http.Request) error
	// Complain is told of failures, whose causes clients are not shown.
	Complain func(*http.Request, error)
}

// A Server answers the paths under /acme/, over TLS.
type Server struct {
	ca       backend.CA
	config   Config
	nonceKey []byte
	router   http.Handler
}

// NewServer returns a server. All of its state is in the CA's database, so a
// client may reach another replica with each request.
func NewServer(ctx context.Context, ca backend.CA, config Config) (*Server, error) {
	router := chi.NewRouter()
	stepapi.Route(router)
	s := &Server{ca: ca, config: config, router: router}
	return s, ca.Write(ctx, func(ctx context.Context, tx *store.Tx) error {
		key, err := tx.ACMENonceKey(ctx)
		s.nonceKey = []byte(key)
		return err
	})
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{Server: s, request: r}
	ctx, err := x.begin(w)
	if err != nil {
		err.Render(w, r)
		return
	}
	r = r.WithContext(ctx)
	r.Body = io.NopCloser(strings.NewReader(x.body))
	s.router.ServeHTTP(w, r)
}

// begin reads the request, and returns the context in which smallstep looks for its parts.
func (x *exchange) begin(w http.ResponseWriter) (context.Context, *step.Error) {
	if err := x.config.Admit(x.request); err != nil {
		w.Header().Set("Retry-After", "1")
		return nil, x.refuse(step.ErrorRateLimitedType, "%v", err)
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, x.request.Body, maxBody))
	if err != nil {
		return nil, x.refuse(step.ErrorMalformedType, "the body was cut short, or is past the limit of %d bytes", maxBody)
	}
	x.body = string(body)
	embedded, err := x.authority()
	if err != nil {
		return nil, x.fail(step.ErrorServerInternalType, err)
	}
	ctx := authority.NewContext(steplog.WithErrorLogger(x.request.Context(), x.explain), embedded)
	return step.NewContext(ctx, x, validator{x}, step.NewLinker("", ""), nil), nil
}

// authority returns a smallstep authority that holds no key and no data. Each
// request has its own, since an authority tells its signer nothing of who is asking.
func (x *exchange) authority() (*authority.Authority, error) {
	revocations, err := newRevocations(x)
	if err != nil {
		return nil, err
	}
	return authority.NewEmbedded(
		authority.WithConfig(&config.Config{AuthorityConfig: &config.AuthConfig{Provisioners: provisioner.List{&provisioner.ACME{
			Type: "ACME", Name: provisionerName, RequireEAB: true,
			Challenges: []provisioner.ACMEChallenge{provisioner.HTTP_01, provisioner.TLS_ALPN_01},
			Claims: &provisioner.Claims{ // CreateOrder has the real limits
				MinTLSDur:     &provisioner.Duration{Duration: time.Second},
				DefaultTLSDur: &provisioner.Duration{Duration: x.config.Validity},
				MaxTLSDur:     &provisioner.Duration{Duration: 2 * MaxValidity},
			},
		}}}}),
		authority.WithX509RootCerts(new(x509.Certificate)), // it insists on one, but ACME never uses it
		authority.WithX509CAService(signer{x}),
		authority.WithDatabase(revocations),
		authority.WithQuietInit(),
	)
}
