package server

import (
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/url"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/httpd"
)

func (s *server) tlsConfig(api net.Listener) (*tls.Config, error) {
	access, err := s.ca.AccessCertificate()
	if err != nil {
		return nil, err
	}
	operators := x509.NewCertPool()
	operators.AddCert(access)

	obtain := httpd.FromFiles(s.config.TLSCertificate, s.config.TLSKey)
	if s.config.TLSCertificate == "" {
		hosts := s.config.tlsNames(api)
		obtain = func(now time.Time) (*tls.Certificate, time.Time, error) {
			certificate, err := s.ca.ServerCertificate(hosts, s.config.TLSValidity)
			return certificate, now.Add(s.config.TLSValidity / 3), err
		}
	}
	certificates, err := httpd.NewRenewing(obtain, time.Now, s.log)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:     tls.VersionTLS13,
		GetCertificate: certificates.Get,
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
