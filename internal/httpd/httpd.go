// Package httpd holds what wcad's HTTP servers share: their time-outs and
// graceful end, their error answers, and certificates that renew.
package httpd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"
)

// shutdownGrace is how long requests in progress get to finish.
const shutdownGrace = 15 * time.Second

// A Server answers on one listener.
type Server struct {
	Handler      http.Handler
	Log          *slog.Logger
	WriteTimeout time.Duration // for handling and answering one request; default a minute
}

// Serve runs until ctx ends, then lets requests in progress finish.
func (s Server) Serve(ctx context.Context, l net.Listener) error {
	hs := &http.Server{
		Handler:           s.Handler,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       15 * time.Second,
		WriteTimeout:      cmp.Or(s.WriteTimeout, time.Minute),
		IdleTimeout:       2 * time.Minute,
		MaxHeaderBytes:    32 << 10,
		ErrorLog:          slog.NewLogLogger(quietHandshakes{s.Log.Handler()}, slog.LevelError),
	}
	failed := make(chan error, 1)
	go func() { failed <- hs.Serve(l) }()
	select {
	case err := <-failed:
		return fmt.Errorf("serving %s: %w", l.Addr(), err)
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if err := hs.Shutdown(grace); errors.Is(err, context.DeadlineExceeded) {
		s.Log.Warn("requests were cut off", "address", l.Addr().String())
		return hs.Close()
	}
	return nil
}

// quietHandshakes lowers failed TLS handshakes to the debug level: any stranger
// can cause them, and they must not fill a disk.
type quietHandshakes struct{ slog.Handler }

func (h quietHandshakes) Handle(ctx context.Context, r slog.Record) error {
	if strings.HasPrefix(r.Message, "http: TLS handshake error") {
		if r.Level = slog.LevelDebug; !h.Enabled(ctx, r.Level) {
			return nil
		}
	}
	return h.Handler.Handle(ctx, r)
}
