package acme

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"syscall"
	"time"

	step "github.com/smallstep/certificates/acme"

	"github.com/warrant-ca/wcad/internal/pki"
)

const (
	validationTimeout = 10 * time.Second
	maxRedirects      = 3
	maxAnswer         = 1 << 10 // a key authorization has 76 bytes
)

// A validator is how smallstep checks a challenge. Every connection goes through
// dial, and so to the challenge's own host, and through no proxy.
type validator struct{ x *exchange }

func (v validator) Get(address string) (*http.Response, error) {
	ctx, cancel := context.WithTimeout(v.x.request.Context(), validationTimeout)
	defer cancel()
	client := &http.Client{
		Transport: &http.Transport{
			DialContext: v.dial, DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 16 << 10,
			TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // after a redirect; the host has no certificate yet
		},
		CheckRedirect: func(_ *http.Request, before []*http.Request) error {
			if len(before) > maxRedirects {
				return errors.New("too many redirects")
			}
			return nil
		},
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, errors.Unwrap(err) // without the URL, which smallstep adds
	}
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer))
	_ = response.Body.Close() // it was only read
	response.Body = io.NopCloser(bytes.NewReader(answer))
	return response, err
}

func (v validator) TLSDial(network, address string, config *tls.Config) (*tls.Conn, error) {
	ctx, cancel := context.WithTimeout(v.x.request.Context(), validationTimeout)
	defer cancel()
	plain, err := v.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	conn := tls.Client(plain, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = plain.Close() // the handshake's error says more
		return nil, err
	}
	return conn, nil
}

func (validator) LookupTxt(string) ([]string, error) {
	return nil, fmt.Errorf("%s: %w", step.DNS01, errors.ErrUnsupported)
}

func (v validator) dial(ctx context.Context, network, address string) (net.Conn, error) {
	host, port, err := net.SplitHostPort(address)
	if err != nil || v.x.host == "" || !strings.EqualFold(host, v.x.host) {
		return nil, errors.New("a challenge is not followed to another host")
	}
	httpPort, tlsPort := strconv.Itoa(v.x.config.HTTPPort), strconv.Itoa(v.x.config.TLSPort)
	switch port {
	case "80":
		port = httpPort
	case "443":
		port = tlsPort
	case httpPort, tlsPort:
	default:
		return nil, errors.New("a challenge is not followed to another port")
	}
	if host = v.x.host; identifier(host).Type == step.DNS && strings.Contains(host, ".") {
		host += "." // or the resolver's search list could make it another host
	}
	dialer := net.Dialer{Control: func(_, resolved string, _ syscall.RawConn) error { return checkResolved(v.x.host, resolved) }}
	return dialer.DialContext(ctx, network, net.JoinHostPort(host, port))
}

// checkResolved keeps whoever runs a host's DNS from pointing the CA at itself,
// or at its own link. Private networks are allowed, as that is where sources often are.
func checkResolved(host, resolved string) error {
	address, err := netip.ParseAddrPort(resolved)
	if err != nil {
		return err
	}
	meansLoopback := host == "localhost" || strings.HasSuffix(host, ".localhost") || identifier(host).Type == step.IP
	if !pki.IsHostAddress(address.Addr()) || address.Addr().IsLoopback() && !meansLoopback {
		return fmt.Errorf("%s resolves to %s, which the CA does not contact", host, address.Addr())
	}
	return nil
}
