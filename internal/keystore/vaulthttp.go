package keystore

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strconv"
	"strings"

	"github.com/hashicorp/vault/api"
)

const maxVaultResponse = 4 << 20

var errPlainHTTP = errors.New("must be https://, as plain http is allowed only to this machine")

// vaultEnv returns the variable VAULT_name or, failing that, OpenBao's BAO_name.
func (o Options) vaultEnv(name string) string {
	return cmp.Or(o.Getenv("VAULT_"+name), o.Getenv("BAO_"+name))
}

// checkVaultAddress returns an error that reads on from the name of the setting.
func checkVaultAddress(address string) error {
	u, err := url.Parse(address)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" || u.RawQuery != "" || u.Fragment != "":
		return errors.New("must be a URL such as https://vault.example:8200")
	case u.User != nil:
		return errors.New("must not hold a user name or password")
	case !isPrivateChannel(u):
		return errPlainHTTP
	}
	return nil
}

func isPrivateChannel(u *url.URL) bool {
	ip, err := netip.ParseAddr(u.Hostname())
	return u.Scheme == "https" || u.Hostname() == "localhost" || err == nil && ip.IsLoopback()
}

// A guardedTransport keeps a redirect, too, off plain http, and bounds each answer.
type guardedTransport struct{ *http.Transport }

func (t guardedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if !isPrivateChannel(r.URL) {
		return nil, fmt.Errorf("the address %w", errPlainHTTP)
	}
	resp, err := t.Transport.RoundTrip(r)
	if err == nil {
		resp.Body = http.MaxBytesReader(nil, resp.Body, maxVaultResponse)
	}
	return resp, err
}

// A vaultConn sends requests to one server and namespace.
type vaultConn struct {
	*api.Client
	opts Options
}

// newVaultConn starts from an empty configuration, not the library's default,
// which would guess an address and heed VAULT_SKIP_VERIFY.
func newVaultConn(u URI, opts Options) (vaultConn, error) {
	address := cmp.Or(u.attrs["address"], opts.vaultEnv("ADDR"))
	if address == "" {
		return vaultConn{}, errors.New("no address for Vault; set VAULT_ADDR, or add ?address=https://HOST:8200 to the URI")
	}
	if err := checkVaultAddress(address); err != nil {
		return vaultConn{}, fmt.Errorf("VAULT_ADDR %w", err)
	}
	transport := &http.Transport{
		Proxy:               http.ProxyFromEnvironment,
		TLSClientConfig:     &tls.Config{MinVersion: tls.VersionTLS12},
		MaxConnsPerHost:     opts.Sessions,
		MaxIdleConnsPerHost: opts.Sessions,
	}
	config := &api.Config{Address: address, HttpClient: &http.Client{
		Transport: transport,
		// The library itself follows one redirect, from a standby to the active node.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	err := config.ConfigureTLS(&api.TLSConfig{
		CACert:        cmp.Or(u.attrs["ca-file"], opts.vaultEnv("CACERT")),
		CAPath:        opts.vaultEnv("CAPATH"),
		ClientCert:    opts.vaultEnv("CLIENT_CERT"),
		ClientKey:     opts.vaultEnv("CLIENT_KEY"),
		TLSServerName: opts.vaultEnv("TLS_SERVER_NAME"),
	})
	if err != nil {
		return vaultConn{}, fmt.Errorf("TLS settings for Vault: %w", err)
	}
	config.HttpClient.Transport = guardedTransport{transport}
	client, err := api.NewClient(config)
	if err != nil {
		return vaultConn{}, fmt.Errorf("the VAULT_* variables: %w", err)
	}
	client.ClearToken()
	client.SetNamespace(cmp.Or(u.attrs["namespace"], opts.vaultEnv("NAMESPACE")))
	return vaultConn{client, opts}, nil
}

func (c vaultConn) close() { c.CloneConfig().HttpClient.CloseIdleConnections() }

// A vaultRequest is a write if it has a body, and otherwise a read.
type vaultRequest struct {
	path    string
	body    any // marshalled as JSON
	version int // of a KV secret
}

// send decodes the answer to r into out, unless the answer is empty or out is nil.
func (c vaultConn) send(ctx context.Context, token string, r vaultRequest, out any) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, c.opts.Timeout)
	defer cancel()
	resp, err := c.roundTrip(ctx, token, r)
	if resp != nil {
		defer resp.Body.Close()
	}
	if err != nil {
		return explainVaultError(r.path, err)
	}
	if resp.StatusCode == http.StatusNoContent {
		return nil
	}
	body, err := io.ReadAll(resp.Body)
	if err != nil {
		return explainVaultError(r.path, err)
	}
	// The decoder's own error is left out, as it may quote a secret.
	if resp.StatusCode != http.StatusOK || out != nil && json.Unmarshal(body, out) != nil {
		return fmt.Errorf("the answer from %s to %s is not Vault's (status %d); check the address", c.Address(), r.path, resp.StatusCode)
	}
	return nil
}

func (c vaultConn) roundTrip(ctx context.Context, token string, r vaultRequest) (*api.Response, error) {
	request := c.NewRequest(http.MethodGet, "/v1/"+r.path)
	request.ClientToken, request.WrapTTL = token, ""
	if r.version > 0 {
		request.Params.Set("version", strconv.Itoa(r.version))
	}
	if r.body != nil {
		request.Method = http.MethodPost
		if err := request.SetJSONBody(r.body); err != nil {
			return nil, err
		}
	}
	return c.RawRequestWithContext(ctx, request) //nolint:staticcheck // its successor, Logical().WriteRaw, loses the body when a standby redirects
}

// A vaultError is a request that Vault answered with an error.
type vaultError struct {
	path    string
	status  int
	message string
}

func (e *vaultError) Error() string {
	return fmt.Sprintf("Vault answered %s with %d: %s", e.path, e.status, cmp.Or(e.message, http.StatusText(e.status)))
}

// Is matches ErrUnavailable for a sealed, busy or lagging server, or a gateway
// that cannot reach it. Vault's 500 is not among those: it also uses that for
// lasting faults, such as a retired key version.
func (e *vaultError) Is(target error) bool {
	switch e.status {
	case http.StatusPreconditionFailed, http.StatusTooManyRequests, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout:
		return target == ErrUnavailable
	}
	return false
}

func isForbidden(err error) bool {
	e, ok := errors.AsType[*vaultError](err)
	return ok && e.status == http.StatusForbidden
}

// isAbsent tells a missing key or secret, for which Vault gives no message,
// from a missing mount.
func isAbsent(err error) bool {
	e, ok := errors.AsType[*vaultError](err)
	return ok && e.status == http.StatusNotFound && e.message == ""
}

func explainVaultError(path string, err error) error {
	if e, ok := errors.AsType[*api.ResponseError](err); ok {
		message := strings.Join(strings.Fields(strings.Join(e.Errors, "; ")), " ")
		if e.RawError { // some proxy's page, which may echo the request
			message = "the answer is not from Vault"
		}
		return &vaultError{path, e.StatusCode, fmt.Sprintf("%.300s", message)}
	}
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w; name the CA of Vault's certificate with ca-file or VAULT_CACERT", err)
	}
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return fmt.Errorf("the answer to %s is larger than %d bytes", path, maxVaultResponse)
	}
	if errors.Is(err, errPlainHTTP) || errors.Is(err, http.ErrSchemeMismatch) {
		return err
	}
	return unavailable(fmt.Errorf("no answer from Vault: %w", err))
}
