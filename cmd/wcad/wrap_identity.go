package main

import (
	"context"
	"crypto"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/provenance/source"
	"github.com/warrant-ca/wcad/warrant"
)

// A sourceIdentity follows a source's cert.json through its renewals.
type sourceIdentity struct {
	keyName, path string
	forTLS        bool // the certificate's X.509 twin serves TLS too

	keys    map[warrant.PublicKey]*keystore.Key // kept open, since a query in progress may hold one
	present atomic.Pointer[certified]
}

type certified struct {
	credential *warrant.Credential
	key        crypto.Signer
	twin       *tls.Certificate
}

// load returns what the files hold now, or what is in use if that has not changed.
func (id *sourceIdentity) load(cmd *cobra.Command) (*certified, error) {
	credential, err := pki.ReadCredential(id.path)
	if err != nil {
		return nil, unfit(err)
	}
	certificate, now := credential.Source(), time.Now()
	if now.Before(certificate.ValidFrom.Time()) || now.After(certificate.ValidUntil.Time()) {
		return nil, refused(fmt.Errorf("%s is valid from %s until %s, and not now", id.path, certificate.ValidFrom, certificate.ValidUntil))
	}
	if present := id.present.Load(); present != nil && present.credential.Source().Serial() == certificate.Serial() {
		return present, nil
	}
	if id.keys == nil {
		id.keys = make(map[warrant.PublicKey]*keystore.Key)
	}
	if id.keys[certificate.PublicKey] == nil {
		key, err := openKey(cmd, id.keyName, certificate.PublicKey.Crypto())
		if err != nil {
			return nil, err
		}
		id.keys[certificate.PublicKey] = key
	}
	next := &certified{credential: credential, key: id.keys[certificate.PublicKey].Signer()}
	if id.forTLS {
		path := filepath.Join(filepath.Dir(id.path), "cert.pem")
		twin, err := readChain(path)
		if err != nil {
			return nil, fmt.Errorf("for TLS with the source's own key: %w", err)
		}
		if twin[0].SerialNumber.Cmp(certificate.Serial().Int()) != 0 {
			return nil, fmt.Errorf("%s is not the twin of %s", path, id.path)
		}
		next.twin = &tls.Certificate{Certificate: [][]byte{twin[0].Raw}, PrivateKey: next.key, Leaf: twin[0]}
	}
	return next, nil
}

// follow takes up a renewal. Files that do not fit, perhaps half copied, change nothing.
func (id *sourceIdentity) follow(ctx context.Context, cmd *cobra.Command, handler *source.Handler, log *slog.Logger) {
	for ticks, complaint := time.Tick(time.Second), ""; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
		}
		next, err := id.load(cmd)
		if err == nil && next != id.present.Load() {
			if err = handler.Renew(next.key, next.credential); err == nil {
				id.present.Store(next)
				log.Info("took up a new certificate", "serial", next.credential.Source().Serial())
			}
		}
		if err != nil && err.Error() != complaint {
			log.Error("going on with the certificate in use", "error", err)
		}
		complaint = fmt.Sprint(err)
	}
}

func (id *sourceIdentity) close() {
	for _, key := range id.keys {
		_ = key.Close() // the process is ending
	}
}

func sourceMetrics(handler *source.Handler, id *sourceIdentity) http.Handler {
	registry := prometheus.NewRegistry()
	counter := func(name, help string, value func(source.Stats) uint64) {
		registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 { return float64(value(handler.Stats())) }))
	}
	gauge := func(name, help string, value func() float64) {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
	}
	counter("wcad_source_signatures_total", "Answers signed.", func(s source.Stats) uint64 { return s.Signed })
	counter("wcad_source_rate_limited_total", "Queries refused for coming too fast.", func(s source.Stats) uint64 { return s.Limited })
	counter("wcad_source_failures_total", "Queries that the service or the key failed.", func(s source.Stats) uint64 { return s.Failed })
	gauge("wcad_source_signing_volume_ratio", "Signatures a minute over the usual number; 5 or more is unusual.", func() float64 { return handler.Stats().VolumeRatio })
	until := func() time.Time { return id.present.Load().credential.Source().ValidUntil.Time() }
	signs := id.present.Load() != nil
	if signs {
		gauge("wcad_source_certificate_expiry_timestamp_seconds", "When the certificate in use ends.", func() float64 { return float64(until().Unix()) })
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if signs && time.Now().After(until()) {
			http.Error(w, "the certificate has expired", http.StatusServiceUnavailable)
		}
	})
	return mux
}
