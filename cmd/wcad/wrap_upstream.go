package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/spf13/cobra"
	"golang.org/x/net/http/httpguts"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/mcp"
	"github.com/warrant-ca/wcad/provenance/source"
)

// upstreamFlags name the one service that a wrapper speaks for.
type upstreamFlags struct {
	httpURL, mcpURL string
	command         []string
	headerFile, ca  string
}

func (f *upstreamFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.httpURL, "upstream", "", "the base `URL` of an HTTP API")
	cmd.Flags().StringVar(&f.mcpURL, "mcp-url", "", "the `URL` of an MCP server that speaks streamable HTTP")
	cmd.Flags().StringVar(&f.headerFile, "upstream-headers", "", "a `file` of \"Name: value\" lines to send to a service at a URL, such as its API key")
	cmd.Flags().StringVar(&f.ca, "upstream-ca", "", "a PEM `file` of CAs for the service's TLS certificate (default the system's)")
}

func (f *upstreamFlags) open(ctx context.Context, cmd *cobra.Command, config source.Config) (_ source.Upstream, hangUp func(), _ error) {
	if named := slices.DeleteFunc([]bool{f.httpURL != "", f.mcpURL != "", len(f.command) > 0}, func(b bool) bool { return !b }); len(named) != 1 {
		return nil, nil, errors.New("name one service: --upstream URL, --mcp-url URL, or -- and an MCP server's command")
	}
	header, headerErr := readHeaders(f.headerFile)
	roots, rootsErr := readPool("upstream-ca", f.ca)
	if err := cmp.Or(headerErr, rootsErr); err != nil {
		return nil, nil, err
	}
	transport := &http.Transport{
		TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, ForceAttemptHTTP2: true,
		MaxIdleConnsPerHost: config.MaxCalls, IdleConnTimeout: 30 * time.Second, MaxResponseHeaderBytes: 64 << 10,
	}
	if f.httpURL != "" {
		upstream, err := source.HTTP(f.httpURL, header, transport)
		return upstream, transport.CloseIdleConnections, err
	}

	dial := func() sdk.Transport {
		server := exec.Command(f.command[0], f.command[1:]...) //nolint:gosec // the user's own server
		server.Env, server.Stderr = slices.DeleteFunc(os.Environ(), isSignersVariable), cmd.ErrOrStderr()
		return &sdk.CommandTransport{Command: server, MaxLineLength: config.Limits.MaxDocument()}
	}
	if f.mcpURL != "" {
		if _, err := parseHTTPURL("mcp-url", f.mcpURL); err != nil {
			return nil, nil, err
		}
		client := fetch.Client(&http.Client{Transport: withHeader{header, transport}})
		dial = func() sdk.Transport {
			return &sdk.StreamableClientTransport{Endpoint: f.mcpURL, HTTPClient: client, DisableStandaloneSSE: true, MaxEventSize: config.Limits.MaxDocument()}
		}
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Minute) // npx may have to download it first
	defer cancel()
	server, err := mcp.Dial(ctx, dial)
	if err != nil {
		return nil, nil, err
	}
	return server.Ask, func() { _ = server.Close() }, nil // how the server ends changes nothing
}

// isSignersVariable keeps the way to the key from the wrapped server.
func isSignersVariable(variable string) bool {
	return slices.ContainsFunc([]string{"WCAD_", "VAULT_", "BAO_", "SOFTHSM2_"}, func(prefix string) bool { return strings.HasPrefix(variable, prefix) })
}

type withHeader struct {
	header http.Header
	next   http.RoundTripper
}

func (t withHeader) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	maps.Copy(r.Header, t.header)
	return t.next.RoundTrip(r)
}

// readHeaders quotes nothing in its errors, since the file holds secrets.
func readHeaders(path string) (http.Header, error) {
	header := http.Header{}
	if path == "" {
		return header, nil
	}
	text, err := textfile.Read(path, 32<<10)
	for i, line := range strings.Split(string(text), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		name, value, ok := strings.Cut(line, ":")
		if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil, fmt.Errorf(`%s, line %d, is not "Name: value"`, path, i+1)
		}
		header.Add(name, strings.TrimSpace(value))
	}
	return header, err
}
