// Package server is the daemon: it puts a CA behind its public listener, its
// TLS API and an optional address for metrics and health.
package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/internal/acme"
	"github.com/warrant-ca/wcad/internal/console"
	"github.com/warrant-ca/wcad/internal/httpd"
)

// Listeners are the daemon's sockets. Metrics may be nil.
type Listeners struct{ API, Public, Metrics net.Listener }

// Listen opens the configured addresses.
func Listen(config Config) (l Listeners, err error) {
	if l.API, err = net.Listen("tcp", config.Listen); err == nil {
		l.Public, err = net.Listen("tcp", config.PublicListen)
	}
	if err == nil && config.MetricsListen != "" {
		l.Metrics, err = net.Listen("tcp", config.MetricsListen)
	}
	if err != nil {
		l.Close()
	}
	return l, err
}

// Close closes those that are open.
func (l Listeners) Close() {
	for _, listener := range []net.Listener{l.API, l.Public, l.Metrics} {
		if listener != nil {
			_ = listener.Close() // a server may have closed it already
		}
	}
}

// URL returns an address at which this machine reaches a listener.
func URL(scheme string, l net.Listener) string { return scheme + "://" + reachable(l.Addr().String()) }

// reachable replaces "any address" by loopback.
func reachable(address string) string {
	if host, port, err := net.SplitHostPort(address); err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return net.JoinHostPort("127.0.0.1", port)
	}
	return address
}

type server struct {
	ca      *ca.CA
	config  Config
	log     *slog.Logger
	metrics *metrics
	agents  *ca.Agents
	console *console.Console
	acme    *acme.Server // nil while ACME is off

	complaints rate.Sometimes // an outage under load must not flood the log
}

// Serve runs the daemon until ctx ends, then lets requests in progress finish.
// It calls ready, which may be nil, once every listener answers.
func Serve(ctx context.Context, authority *ca.CA, config Config, l Listeners, log *slog.Logger, ready func() error) error {
	defer l.Close()
	// The live heap is a few megabytes, so the collector would run every few hundred
	// requests. This makes it wait; being never written, it takes no memory itself.
	defer runtime.KeepAlive(make([]byte, 16<<20))
	group, ctx := errgroup.WithContext(ctx)
	s := &server{ca: authority, config: config, log: log, metrics: newMetrics(authority)}
	s.complaints.Interval = time.Second
	if err := s.bindAgents(); err != nil {
		return err
	}
	if err := s.bindConsole(); err != nil {
		return err
	}
	if err := s.startACME(ctx); err != nil {
		return err
	}
	tlsConfig, err := s.tlsConfig(l.API)
	if err != nil {
		return err
	}
	public, err := s.publicHandler(ctx.Done())
	if err != nil {
		return err
	}
	if err := authority.Settle(ctx); err != nil {
		return err
	}

	limited := func(l net.Listener) net.Listener { return httpd.Limit(l, config.MaxConnections) }
	group.Go(func() error { authority.Run(ctx); return nil })
	group.Go(func() error { return s.serve(ctx, tls.NewListener(limited(l.API), tlsConfig), s.apiHandler()) })
	group.Go(func() error { return s.serve(ctx, limited(l.Public), public) })
	addresses := []any{"api", URL("https", l.API), "public", URL("http", l.Public)}
	if l.Metrics != nil {
		group.Go(func() error { return s.serve(ctx, limited(l.Metrics), s.metrics.handler()) })
		addresses = append(addresses, "metrics", URL("http", l.Metrics))
	}
	log.Info("serving", addresses...)
	if ready != nil {
		group.Go(ready)
	}
	err = group.Wait()
	log.Info("stopped")
	return err
}

func (s *server) serve(ctx context.Context, l net.Listener, handler http.Handler) error {
	return httpd.Server{Handler: handler, Log: s.log}.Serve(ctx, l)
}
