package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/provenance/source"
)

// A wrapper is one run of source wrap.
type wrapper struct {
	config   source.Config
	identity sourceIdentity
	upstream upstreamFlags

	listen, metricsListen, urlFile string
	tlsCert, tlsKey, clientCA      string
}

func newWrapCommand() *cobra.Command {
	var w wrapper
	cmd := &cobra.Command{
		Use:   "wrap --key KEY --cert cert.json (--upstream URL | --mcp-url URL | -- MCP_SERVER [ARG...])",
		Short: "Put signing in front of an HTTP API or an MCP server",
		Long: `Answers a provenance layer's queries from one unchanged service, and signs what
that service answered. A renewed cert.json, and a new key with it, are taken up
within seconds.`,
		Example: `  wcad source wrap --key source.key --cert cert/cert.json --upstream http://127.0.0.1:3000
  wcad source wrap --key source.key --cert cert/cert.json -- mcp-server-filesystem /srv/papers`,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) > 0 && cmd.ArgsLenAtDash() != 0 {
				return errors.New("put -- before the MCP server's command")
			}
			for _, name := range []string{"client-ca", "tls-cert", "tls-key"} {
				if cmd.Flags().Changed(name) && cmd.Flag(name).Value.String() == "" { // an unset variable must not turn TLS off
					return errors.New("--" + name + " is empty")
				}
			}
			w.upstream.command, w.config.Logger = args, slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			ctx, stop := untilSignal(cmd)
			defer stop()
			return w.run(ctx, cmd)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&w.identity.keyName, "key", "", "the source's key: a file, or a pkcs11: or vault: `URI`")
	flags.StringVar(&w.identity.path, "cert", "", "the source's cert.json `file`")
	flags.BoolVar(&w.config.Unsigned, "unsigned", false, "sign nothing, for a layer at WAL-1 or below")
	flags.StringVar(&w.listen, "listen", "127.0.0.1:8471", "the `HOST:PORT` for layers; port 0 picks a free one")
	flags.StringVar(&w.metricsListen, "metrics-listen", "", "the `HOST:PORT` for /metrics and /healthz")
	flags.StringVar(&w.urlFile, "url-file", "", "write the address to this `file` once ready")
	flags.StringVar(&w.clientCA, "client-ca", "", "demand mTLS, from layers whose certificate is in, or issued from, this PEM `file`")
	flags.StringVar(&w.tlsCert, "tls-cert", "", "serve TLS with this PEM `file` (default, with --client-ca: the source's own cert.pem and key)")
	flags.StringVar(&w.tlsKey, "tls-key", "", "the key `file` of --tls-cert")
	flags.Float64Var(&w.config.Rate, "rate", 1000, "most queries a second; 0 for no limit")
	flags.IntVar(&w.config.MaxCalls, "max-calls", 256, "how many queries may be in progress")
	flags.DurationVar(&w.config.Timeout, "timeout", 25*time.Second, "how long the service has to answer")
	w.upstream.add(cmd)
	limitFlags(cmd, &w.config.Limits)
	settings(cmd, "key", "cert")
	return cmd
}

func (w *wrapper) run(ctx context.Context, cmd *cobra.Command) error {
	log, signs := w.config.Logger, !w.config.Unsigned
	w.identity.forTLS = w.clientCA != "" && w.tlsCert == ""
	switch {
	case signs && (w.identity.keyName == "" || w.identity.path == ""):
		return errors.New("signing needs --key and --cert; to go without, give --unsigned")
	case !signs && w.identity.keyName != "":
		return errors.New("--unsigned takes no --key")
	case !signs && w.identity.forTLS:
		return errors.New("with --unsigned, --client-ca needs --tls-cert and --tls-key")
	case signs:
		defer w.identity.close()
		first, err := w.identity.load(cmd)
		if err != nil {
			return err
		}
		w.identity.present.Store(first)
		w.config.Key, w.config.Credential = first.key, first.credential
	}
	tlsConfig, err := w.tlsConfig()
	if err != nil {
		return err
	}
	l, address, err := listen(w.listen, tlsConfig)
	if err != nil {
		return err
	}
	defer l.Close()
	if w.clientCA == "" && !onLoopback(l) {
		log.Warn("anyone who reaches this address can query the service, under any agent's name; give --client-ca")
	}
	upstream, hangUp, err := w.upstream.open(ctx, cmd, w.config)
	if err != nil {
		return err
	}
	defer hangUp()
	handler, err := source.New(w.config, upstream)
	if err != nil {
		return err
	}

	running, ctx := errgroup.WithContext(ctx)
	addresses := []any{"url", address}
	if w.metricsListen != "" {
		metrics, address, err := listen(w.metricsListen, nil)
		if err != nil {
			return err
		}
		addresses = append(addresses, "metrics", address)
		running.Go(func() error {
			return httpd.Server{Handler: sourceMetrics(handler, &w.identity), Log: log}.Serve(ctx, metrics)
		})
	}
	running.Go(func() error {
		return httpd.Server{Handler: handler, Log: log, WriteTimeout: w.config.Timeout + time.Minute}.Serve(ctx, l)
	})
	if signs {
		running.Go(func() error { w.identity.follow(ctx, cmd, handler, log); return nil })
	}
	log.Info("serving", addresses...)
	if w.urlFile != "" {
		running.Go(func() error { return durable.Replace(w.urlFile, []byte(address+"\n"), 0o644) })
	}
	return running.Wait()
}

// tlsConfig returns nil for plain HTTP.
func (w *wrapper) tlsConfig() (*tls.Config, error) {
	files, filesErr := renewingFiles("tls", w.tlsCert, w.tlsKey, w.config.Logger)
	layers, layersErr := readPool("client-ca", w.clientCA)
	if err := cmp.Or(filesErr, layersErr); err != nil || files == nil && layers == nil {
		return nil, err
	}
	config := &tls.Config{MinVersion: tls.VersionTLS13, GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
		if files != nil {
			return files()
		}
		return w.identity.present.Load().twin, nil
	}}
	if layers != nil {
		config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, layers
	}
	return config, nil
}
