package server

import (
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/textfile"
)

func (s *server) tlsConfig(api net.Listener) (*tls.Config, error) {
	access, err := s.ca.AccessCertificate()
	if err != nil {
		return nil, err
	}
	operators := x509.NewCertPool()
	operators.AddCert(access)

	r := &renewing{log: s.log, now: time.Now, obtain: s.certificateFromFiles}
	if s.config.TLSCertificate == "" {
		hosts := s.config.tlsNames(api)
		r.obtain = func(now time.Time) (*tls.Certificate, time.Time, error) {
			certificate, err := s.ca.ServerCertificate(hosts, s.config.TLSValidity)
			return certificate, now.Add(s.config.TLSValidity / 3), err
		}
	}
	if r.certificate, r.due, err = r.obtain(r.now()); err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: r.get,
		ClientAuth:     tls.VerifyClientCertIfGiven, // sources enrol without one
		ClientCAs:      operators,
	}, nil
}

func (c Config) tlsNames(api net.Listener) []string {
	names := append([]string{"localhost", "127.0.0.1", "::1"}, c.TLSNames...)
	for _, address := range []string{c.APIURL(), URL("https", api)} {
		if u, err := url.Parse(address); err == nil {
			names = append(names, u.Hostname())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// certificateFromFiles is read again every few seconds, for whatever renews the files.
func (s *server) certificateFromFiles(now time.Time) (*tls.Certificate, time.Time, error) {
	chain, err := textfile.Read(s.config.TLSCertificate, 1<<20)
	if err != nil {
		return nil, now, err
	}
	key, err := textfile.Read(s.config.TLSKey, 1<<20)
	if err != nil {
		return nil, now, err
	}
	certificate, err := tls.X509KeyPair(chain, key)
	return &certificate, now.Add(retryInterval), err
}

const retryInterval = 5 * time.Second

// renewing serves a certificate and, once that is due, the next. If the next
// cannot be had, it goes on with the one it has.
type renewing struct {
	obtain func(now time.Time) (_ *tls.Certificate, due time.Time, _ error)
	now    func() time.Time
	log    *slog.Logger

	mu          sync.Mutex
	certificate *tls.Certificate
	due         time.Time
}

func (r *renewing) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now := r.now(); !now.Before(r.due) {
		if certificate, due, err := r.obtain(now); err == nil {
			r.certificate, r.due = certificate, due
		} else {
			r.log.Error("renewing the API's certificate failed", "error", err)
			r.due = now.Add(retryInterval)
		}
	}
	return r.certificate, nil
}
