package provenance

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/provenance/internal/wire"
	"github.com/warrant-ca/wcad/warrant"
)

// A link is the channel to one source. It follows no redirect and uses no proxy.
type link struct {
	route  *route
	config Config
	client *http.Client
}

func newLink(r *route, config Config) *link {
	l := &link{route: r, config: config}
	transport := config.transport
	if transport == nil {
		transport = &http.Transport{
			DialTLSContext:         l.dialTLS,
			MaxIdleConnsPerHost:    config.MaxCalls,
			IdleConnTimeout:        30 * time.Second,
			MaxResponseHeaderBytes: 64 << 10,
			DisableCompression:     true,
		}
	}
	l.client = fetch.Client(&http.Client{Transport: transport})
	return l
}

// ask returns the body of the source's answer.
func (l *link) ask(ctx context.Context, question wire.Question) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, l.config.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, l.route.URL, bytes.NewReader(question.JSON()))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := l.client.Do(request)
	if err != nil {
		return nil, refuse(SourceUnavailable, err)
	}
	defer response.Body.Close()
	if code := response.StatusCode; code != http.StatusOK {
		reason := SourceUnavailable
		if code/100 == 4 {
			reason = SourceRefused
		}
		return nil, refuse(reason, fetch.StatusError{Host: request.URL.Host, Code: code})
	}
	body, err := wire.ReadAll(response.Body, response.ContentLength, wire.Envelope(l.config.Trust.Limits.MaxResponse))
	if err != nil {
		return nil, err
	}
	return body, nil
}

// dialTLS at WAL-3 also insists that the source asked who is calling.
func (l *link) dialTLS(ctx context.Context, network, address string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, l.config.Timeout)
	defer cancel()
	host, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	mutual := false
	dialer := tls.Dialer{Config: &tls.Config{
		ServerName:         host,
		InsecureSkipVerify: true, //nolint:gosec // VerifyConnection does it
		VerifyConnection:   func(s tls.ConnectionState) error { return l.checkPeer(ctx, host, s.PeerCertificates) },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			if mutual = l.config.ClientCertificate != nil; !mutual {
				return new(tls.Certificate), nil
			}
			return l.config.ClientCertificate()
		},
	}}
	conn, err := dialer.DialContext(ctx, network, address)
	if err == nil && !mutual && l.route.level == WAL3 {
		return nil, errors.Join(errors.New("the source asked for no client certificate, and WAL-3 needs mTLS"), conn.Close())
	}
	return conn, err
}

// checkPeer accepts a certificate for the host, or one for the source's certified key.
func (l *link) checkPeer(ctx context.Context, host string, chain []*x509.Certificate) error {
	options := x509.VerifyOptions{DNSName: host, Roots: l.config.SourceCAs, Intermediates: x509.NewCertPool()}
	for _, c := range chain[1:] {
		options.Intermediates.AddCert(c)
	}
	_, err := chain[0].Verify(options)
	if err == nil || l.route.certificates == nil {
		return err
	}
	if key, keyErr := warrant.NewPublicKey(chain[0].PublicKey); keyErr != nil || l.route.certificates.certifies(ctx, key) != nil {
		return fmt.Errorf("the TLS key is not one that is certified for %s, and %w", l.route.SourceID, err)
	}
	return nil
}
