package main

import (
	"context"
	"crypto"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/mcp"
)

const tokenVariable = "WCAD_GATEWAY_TOKEN" //nolint:gosec // a variable's name

// layerFlags say how to reach a running layer.
type layerFlags struct{ url, dir, ca string }

func (f *layerFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.url, "url", "", "the layer's `URL` (default the one in DIR/url)")
	cmd.Flags().StringVar(&f.ca, "tls-ca", "", "a PEM `file` of CAs for the layer's TLS certificate (default the system's)")
	layerDirFlag(cmd, &f.dir)
	layerSetting(cmd, "url", "tls-ca")
}

func (f *layerFlags) reach() (*url.URL, *http.Transport, error) {
	address := f.url
	if address == "" && f.dir == "" {
		return nil, nil, errors.New("name the layer with --url or --dir")
	}
	if address == "" {
		text, err := textfile.Read(filepath.Join(f.dir, gatewayURLFile), 4096)
		if err != nil {
			return nil, nil, fmt.Errorf("%w; is the layer running?", err)
		}
		address = strings.TrimSpace(string(text))
	}
	u, err := parseHTTPURL("url", address)
	if err != nil {
		return nil, nil, err
	}
	roots, err := readPool("tls-ca", f.ca)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute}
	return u, transport, err
}

func parseHTTPURL(flag, address string) (*url.URL, error) {
	u, err := url.Parse(address)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil {
		return nil, fmt.Errorf("--%s must be http://HOST… or https://HOST…, with no password", flag)
	}
	return u, nil
}

func (f *layerFlags) client() (*provenance.Client, error) {
	u, transport, err := f.reach()
	if err != nil {
		return nil, err
	}
	return &provenance.Client{URL: u.String(), HTTPClient: &http.Client{Transport: transport}}, nil
}

func tokenFlag(cmd *cobra.Command, into *string) {
	cmd.Flags().StringVar(into, "token-file", "", "a `file` with the bearer token, in place of $"+tokenVariable)
}

// readToken takes no token from an argument, which other users could see.
func readToken(path string) (token string, err error) {
	if token = os.Getenv(tokenVariable); path != "" {
		token, err = textfile.ReadSecret(path)
	} else if token == "" {
		err = errors.New("give the bearer token in " + tokenVariable + " or --token-file")
	}
	return strings.TrimSpace(token), err
}

// agentFlags say who the agent on standard input is.
type agentFlags struct{ tokenFile, key string }

func (f *agentFlags) add(cmd *cobra.Command) {
	tokenFlag(cmd, &f.tokenFile)
	cmd.Flags().StringVar(&f.key, "agent-key", "", "sign the MCP client's queries, for WAL-3, with this key: a file, or a pkcs11: or vault: `URI`")
}

func (f *agentFlags) serveStdio(ctx context.Context, cmd *cobra.Command, as func(token string) provenance.Caller) error {
	token, err := readToken(f.tokenFile)
	if err != nil {
		return err
	}
	caller := as(token)
	if _, err := caller.Catalog(ctx); err != nil {
		return refusalOf(err)
	}
	var signer crypto.Signer
	if f.key != "" {
		key, err := openKey(cmd, f.key, nil)
		if err != nil {
			return err
		}
		defer key.Close()
		signer = key.Signer()
	}
	return runOnStdio(ctx, mcp.NewServer(caller, signer))
}

// runOnStdio serves until the input or ctx ends, and neither is an error.
func runOnStdio(ctx context.Context, tools *sdk.Server) error {
	if err := tools.Run(ctx, &sdk.StdioTransport{}); ctx.Err() == nil && !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

// refusalOf marks a layer's verdict on a request, as against its being away.
func refusalOf(err error) error {
	if refusal, ok := errors.AsType[*provenance.Refusal](err); ok && refusal.Status != http.StatusServiceUnavailable {
		return refused(err)
	}
	return err
}

func newGatewayMCPCommand() *cobra.Command {
	var layer layerFlags
	var agent agentFlags
	cmd := &cobra.Command{
		Use:     "mcp --url URL",
		Short:   "Serve a running layer's tools over MCP on standard input and output",
		Long:    "This is the command for an MCP client's configuration. Many can share one layer.",
		Example: "  " + tokenVariable + "=... wcad gateway mcp --url http://127.0.0.1:8470",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			client, err := layer.client()
			if err != nil {
				return err
			}
			ctx, stop := untilSignal(cmd)
			defer stop()
			return agent.serveStdio(ctx, cmd, func(token string) provenance.Caller {
				client.Token = token
				return client
			})
		},
	}
	layer.add(cmd)
	agent.add(cmd)
	return cmd
}

// reviewing makes cmd one that reaches a layer with a bearer token, most often a reviewer's.
func reviewing(cmd *cobra.Command, run func(*cobra.Command, *provenance.Client, []string) error) *cobra.Command {
	var layer layerFlags
	var tokenFile string
	layer.add(cmd)
	tokenFlag(cmd, &tokenFile)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := layer.client()
		if err != nil {
			return err
		}
		if client.Token, err = readToken(tokenFile); err != nil {
			return err
		}
		client.HTTPClient.Timeout = time.Minute
		return refusalOf(run(cmd, client, args))
	}
	return reports(cmd)
}

func newReviewCommand() *cobra.Command {
	list := reviewing(&cobra.Command{
		Use:     "list",
		Short:   "List each agent's latest unreviewed write to each source",
		Example: "  wcad gateway review list --dir layer --token-file reviewer.token",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *provenance.Client, _ []string) error {
		writes, err := client.Unreviewed(cmd.Context())
		if err != nil {
			return err
		}
		return report(cmd, writes, func(t *table) {
			t.row("ENTRY", "AGENT", "SOURCE")
			for _, w := range writes {
				t.row(strconv.FormatUint(w.SequenceNumber, 10), w.AgentID, string(w.SourceID))
			}
		})
	})
	var review provenance.Review
	release := reviewing(&cobra.Command{
		Use:     "release ENTRY --evidence TEXT",
		Short:   "Record that a write, and that agent's earlier ones to the source, passed review",
		Example: `  wcad gateway review release 42 --dir layer --token-file reviewer.token --evidence "Checked against the label; ticket QA-17"`,
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *provenance.Client, args []string) (err error) {
		if review.Through, err = strconv.ParseUint(args[0], 10, 64); err != nil {
			return fmt.Errorf("%.40q is not an entry's number; see wcad gateway review list", args[0])
		}
		done, err := client.Release(cmd.Context(), review)
		if err != nil {
			return err
		}
		return report(cmd, done, func(t *table) {
			t.row(fmt.Sprintf("Released the writes of %s to %s; the review is entry %d.", done.Write.AgentID, done.Write.SourceID, done.SequenceNumber))
		})
	})
	release.Flags().StringVar(&review.Evidence, "evidence", "", "what was checked, and by which process")
	required(release, "evidence")
	return group("review", "Release what agents wrote, once it has been reviewed", list, release)
}
