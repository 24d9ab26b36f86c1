package httpd

import (
	"crypto/tls"
	"log/slog"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/textfile"
)

const retryInterval = 5 * time.Second

// An Obtainer gets a certificate, and says when the next one is due.
type Obtainer func(now time.Time) (_ *tls.Certificate, due time.Time, _ error)

// FromFiles reads two PEM files, again every few seconds for whatever renews them.
func FromFiles(chainPath, keyPath string) Obtainer {
	return func(now time.Time) (*tls.Certificate, time.Time, error) {
		chain, err := textfile.Read(chainPath, 1<<20)
		if err != nil {
			return nil, now, err
		}
		key, err := textfile.Read(keyPath, 1<<20)
		if err != nil {
			return nil, now, err
		}
		certificate, err := tls.X509KeyPair(chain, key)
		return &certificate, now.Add(retryInterval), err
	}
}

// Renewing serves a certificate and, once that is due, the next. If the next
// cannot be had, it goes on with the one it has.
type Renewing struct {
	obtain Obtainer
	now    func() time.Time
	log    *slog.Logger

	mu          sync.Mutex
	certificate *tls.Certificate
	due         time.Time
}

// NewRenewing obtains the first certificate.
func NewRenewing(obtain Obtainer, now func() time.Time, log *slog.Logger) (*Renewing, error) {
	certificate, due, err := obtain(now())
	if err != nil {
		return nil, err
	}
	return &Renewing{obtain: obtain, now: now, log: log, certificate: certificate, due: due}, nil
}

// Get suits tls.Config.GetCertificate.
func (r *Renewing) Get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now := r.now(); !now.Before(r.due) {
		if certificate, due, err := r.obtain(now); err == nil {
			r.certificate, r.due = certificate, due
		} else {
			r.log.Error("renewing a TLS certificate failed", "error", err)
			r.due = now.Add(retryInterval)
		}
	}
	return r.certificate, nil
}
