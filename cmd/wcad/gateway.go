package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/mcp"
)

const maxConnections = 4096

func newGatewayCommand() *cobra.Command {
	var f gatewayFlags
	var agent agentFlags
	var stdio bool
	cmd := &cobra.Command{
		Use:   "gateway --dir DIR --root root.json --wal N --route SOURCE_ID=URL...",
		Short: "Run a provenance layer between agents and their sources",
		Long: `Serves POST /v1/call, and MCP at /mcp, to agents that hold a token. Every answer
is verified and logged before the agent sees it. Settings come from flags, then
variables, then DIR/gateway.yaml. Once it is ready, DIR/url holds its address.`,
		Example: `  wcad gateway agent add urn:agent:advisor --dir layer > token
  wcad gateway --dir layer --root root.json --public-url http://ca.example \
    --wal 2 --route urn:wca:source:drugs=https://drugs.example/wca`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s, err := f.load(cmd, gatewayConfigFile)
			if err != nil {
				return err
			}
			g := gateway{cmd: cmd, settings: s, listens: !stdio || cmd.Flags().Changed("listen")}
			if stdio {
				g.agent = &agent
			}
			return f.withConfig(cmd, s, gatewayLogger(cmd, stdio), g.run)
		},
	}
	f.add(cmd)
	cmd.Flags().BoolVar(&stdio, "stdio", false, "serve MCP to one agent on standard input and output, and end with it")
	agent.add(cmd)
	cmd.AddCommand(newPrincipalCommand(provenance.RoleAgent), newPrincipalCommand(provenance.RoleReviewer), newReviewCommand(),
		newGatewayStatusCommand(), newGatewayKeyCommand(), newGatewayMCPCommand(), newGatewayExecCommand(), newGatewayEnterCommand())
	return cmd
}

// gatewayLogger leaves out causes, which may quote a source, where the agent reads standard error.
func gatewayLogger(cmd *cobra.Command, agentReads bool) *slog.Logger {
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if agentReads && a.Key == "cause" {
				return slog.Attr{}
			}
			return a
		},
	}))
}

// A gateway is one run of the command.
type gateway struct {
	cmd      *cobra.Command
	settings gatewaySettings
	listens  bool
	agent    *agentFlags // the one on standard input, if any
}

func (g gateway) run(config provenance.Config) (err error) {
	assessment, err := provenance.Assess(config)
	if err != nil {
		return err
	}
	if err := assessment.Err(); err != nil {
		return errors.New(withFlagHints(err.Error()))
	}
	if g.settings.enforcesProfile() {
		key, err := g.settings.openAssuranceKey(g.cmd, config.Dir)
		if err != nil {
			return err
		}
		defer key.Close()
		config.Assurance.Key = key.Signer()
	}
	var l, metrics net.Listener
	var address, metricsAddress string
	var certificate func() (*tls.Certificate, error)
	if g.listens {
		if l, address, certificate, err = g.listen(config.Logger); err != nil {
			return err
		}
		defer l.Close()
	}
	if g.settings.MetricsListen != "" {
		if metrics, metricsAddress, err = listen(g.settings.MetricsListen, nil); err != nil {
			return fmt.Errorf("--metrics-listen: %w", err)
		}
		defer metrics.Close()
	}
	ctx, stop := untilSignal(g.cmd)
	defer stop()
	layer, err := provenance.Open(ctx, config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, layer.Close()) }()
	if err := g.settings.remember(config.Dir); err != nil {
		return err
	}

	running, ctx := errgroup.WithContext(ctx)
	running.Go(func() error { return layer.Run(ctx) })
	if metrics != nil {
		config.Logger.Info("serving", "metrics", metricsAddress)
		running.Go(func() error {
			return httpd.Server{Handler: layer.Monitoring(certificate), Log: config.Logger}.Serve(ctx, metrics)
		})
	}
	if g.agent != nil {
		running.Go(func() error {
			defer stop()
			return g.agent.serveStdio(ctx, g.cmd, layer.As)
		})
	}
	if g.listens {
		urlFile := filepath.Join(config.Dir, gatewayURLFile)
		defer os.Remove(urlFile) //nolint:errcheck // a stale address only fails to connect
		running.Go(func() error { return serveLayer(ctx, l, layer, config) })
		running.Go(func() error {
			config.Logger.Info("serving", "url", address, "level", config.Level, "routes", len(config.Routes))
			return durable.Replace(urlFile, []byte(address+"\n"), 0o644)
		})
	}
	return running.Wait()
}

// listen opens the agents' listener. With plain HTTP, certificate is nil.
func (g gateway) listen(log *slog.Logger) (l net.Listener, address string, certificate func() (*tls.Certificate, error), _ error) {
	certificate, err := renewingFiles("tls", g.settings.TLSCert, g.settings.TLSKey, log)
	if err != nil {
		return nil, "", nil, err
	}
	var config *tls.Config
	if certificate != nil {
		config = &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return certificate() }}
	}
	if l, address, err = listen(g.settings.Listen, config); err == nil && config == nil && !onLoopback(l) {
		log.Warn("agents' tokens will cross the network in the clear; give --tls-cert and --tls-key")
	}
	return l, address, certificate, err
}

// listen opens a bounded listener, with TLS unless config is nil, and returns its URL.
func listen(address string, config *tls.Config) (net.Listener, string, error) {
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, "", err
	}
	if l = httpd.Limit(l, maxConnections); config == nil {
		return l, server.URL("http", l), nil
	}
	return tls.NewListener(l, config), server.URL("https", l), nil
}

func onLoopback(l net.Listener) bool {
	address, ok := l.Addr().(*net.TCPAddr)
	return ok && address.IP.IsLoopback()
}

func serveLayer(ctx context.Context, l net.Listener, layer *provenance.Layer, config provenance.Config) error {
	mux := http.NewServeMux()
	mux.Handle("/", layer)
	mux.Handle("/mcp", mcp.Handler(layer, config.Trust.Limits))
	// A call may first have to fetch its source's list of tools.
	return httpd.Server{Handler: mux, Log: config.Logger, WriteTimeout: 2*config.Timeout + time.Minute}.Serve(ctx, l)
}

// withFlagHints says, after each need of a level, how the command meets it.
func withFlagHints(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		for need, hint := range map[string]string{
			"a root":           "--root",
			"a CA's":           "--public-url",
			"signed queries":   "gateway agent add --public-key",
			"mTLS: a client":   "--client-cert and --client-key",
			"mTLS: an https":   "source wrap --client-ca",
			"anchoring":        "--anchor-url and --anchor-issuer",
			"non-interference": "--mitigation",
			"the profile":      "--wal 3",
			"approval gates":   "gateway reviewer add",
		} {
			if strings.HasPrefix(strings.TrimSpace(line), need) {
				lines[i] += " (" + hint + ")"
			}
		}
	}
	return strings.Join(lines, "\n")
}

func newGatewayStatusCommand() *cobra.Command {
	var f gatewayFlags
	cmd := &cobra.Command{
		Use:   "status --dir DIR",
		Short: "Say which level a set-up reaches, and what the next one needs",
		Long: `Takes the flags of wcad gateway. With no routes in them, it judges the settings that
the layer last started with, or gateway.yaml if that is newer. It contacts no CA
or source, and exits 1 if the layer would refuse to start.`,
		Example: "  wcad gateway status --dir layer --wal 3",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			file := gatewayConfigFile
			if len(f.routes)+len(f.mcpRoutes) == 0 && f.file == "" && ranSinceEdit(f.dir) {
				file = gatewayLastRunFile
				note(cmd, "These are the settings that the layer last started with.")
			}
			s, err := f.load(cmd, file)
			if err != nil {
				return err
			}
			return f.withConfig(cmd, s, gatewayLogger(cmd, false), func(config provenance.Config) error {
				assessment, err := provenance.Assess(config)
				if err == nil {
					err = report(cmd, assessment, func(t *table) { assessmentRows(t, assessment) })
				}
				if err == nil && assessment.Err() != nil {
					err = refused(errors.New("the layer would not start at the levels configured"))
				}
				return err
			})
		},
	}
	f.add(cmd)
	return reports(cmd)
}

func assessmentRows(t *table, a provenance.Assessment) {
	t.row(fmt.Sprintf("This set-up reaches %s, and is set to %s.", a.Reaches, a.Configured))
	t.row("ROUTE", "SET TO", "REACHES")
	for _, r := range a.Routes {
		t.row(string(r.SourceID), r.Configured.String(), r.Reaches.String())
	}
	if a.Reaches < provenance.WAL3 {
		t.row(fmt.Sprintf("%s needs:", a.Reaches+1))
	}
	for _, need := range a.NextNeeds {
		t.row("  " + withFlagHints(need))
	}
	for _, need := range a.AssuranceNeeds {
		t.row("Assurance needs " + withFlagHints(need))
	}
	if a.Reaches >= provenance.WAL2 {
		t.row("WAL-3 also needs agents that reach nothing but the layer, which cannot be seen from here (gateway exec).")
	}
}
