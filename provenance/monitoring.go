package provenance

import (
	"crypto/tls"
	"crypto/x509"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/warrant-ca/wcad/provenance/internal/record"
	"github.com/warrant-ca/wcad/warrant"
)

// Monitoring returns a handler for /metrics, /healthz and /readyz. It asks for no
// token, so it belongs on an address of its own. serving, which may be nil, returns
// the TLS certificate that agents are shown, so that its end is among the metrics.
func (l *Layer) Monitoring(serving func() (*tls.Certificate, error)) http.Handler {
	registry := prometheus.NewRegistry()
	gauge := func(name, help string, value func() float64) {
		registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
	}
	registry.MustRegister(l.calls.total, l.calls.seconds, newExpiries(l, serving),
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	gauge("wcad_layer_log_entries", "The number of the log's last entry.", func() float64 { return float64(l.ledger.journal.Head()) })
	if a := l.anchorer; a != nil {
		gauge("wcad_layer_anchor_lag_seconds", "The age of the oldest entry that awaits an anchor.", func() float64 { return a.lag().Seconds() })
		registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "wcad_layer_anchor_failures_total", Help: "Attempts to anchor that failed."},
			func() float64 { return float64(a.failures.Load()) }))
	}
	if feed := l.feed(); feed != nil {
		gauge("wcad_layer_feed_up", "1 if every revocation feed answered its last poll.", func() float64 {
			if feed.FeedsUp() {
				return 1
			}
			return 0
		})
	}
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /healthz", answering(l.serveHealth))
	mux.Handle("GET /readyz", answering(l.serveReadiness))
	return mux
}

const healthy = `{"ok":true}`

func (l *Layer) serveHealth(*http.Request) ([]byte, error) {
	if err := l.ledger.journal.Err(); err != nil {
		return nil, refuse(LogUnavailable, err)
	}
	if l.anchorer != nil && l.anchorer.overdue() {
		return nil, refuse(AnchorOverdue, nil)
	}
	return []byte(healthy), nil
}

// serveReadiness fails only if the layer would refuse every call. Below WAL-3, a
// route delivers however late the anchor is.
func (l *Layer) serveReadiness(r *http.Request) ([]byte, error) {
	if l.ledger.journal.Err() == nil && slices.ContainsFunc(l.config.Routes, func(r Route) bool { return l.config.levelOf(r) < WAL3 }) {
		return []byte(healthy), nil
	}
	return l.serveHealth(r)
}

// callMetrics have only the layer's own constants as labels: no agent, and no source.
type callMetrics struct {
	total   *prometheus.CounterVec
	seconds prometheus.Histogram
}

func newCallMetrics() callMetrics {
	m := callMetrics{
		total: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "wcad_layer_calls_total", Help: "Calls, with the reason for a refusal or for a lowered warrant.",
		}, []string{"outcome", "reason"}),
		seconds: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "wcad_layer_call_seconds", Help: "How long calls took, the source's time included.",
			Buckets: prometheus.ExponentialBuckets(0.001, 2, 16),
		}),
	}
	// These start at 0, since a rate misses the first count of a new series.
	m.total.WithLabelValues(string(record.Delivered), "")
	for _, reason := range []warrant.Reason{warrant.BadSignature, warrant.BadCertificateSignature, warrant.UntrustedRoot, warrant.Revoked} {
		m.total.WithLabelValues(string(record.Rejected), string(reason))
	}
	return m
}

func (m callMetrics) count(d *Delivery, err error, took time.Duration) {
	switch {
	case err != nil:
		m.total.WithLabelValues(string(record.Rejected), string(failureOf(err).refusal.Reason)).Inc()
	case d != nil: // neither is set in a panic
		m.total.WithLabelValues(string(record.Delivered), d.Lowered).Inc()
	}
	m.seconds.Observe(took.Seconds())
}

// expiries collects, for each kind of certificate that the layer rests on, when it would first miss one.
type expiries struct {
	layer   *Layer
	serving func() (*tls.Certificate, error)
	desc    *prometheus.Desc
}

func newExpiries(l *Layer, serving func() (*tls.Certificate, error)) expiries {
	return expiries{l, serving, prometheus.NewDesc("wcad_layer_expiry_timestamp_seconds", "When a certificate that the layer needs ends.", []string{"what"}, nil)}
}

func (e expiries) Describe(out chan<- *prometheus.Desc) { out <- e.desc }

func (e expiries) Collect(out chan<- prometheus.Metric) {
	ends := map[string]time.Time{"tls_certificate": endOf(e.serving), "client_certificate": endOf(e.layer.config.ClientCertificate)}
	for _, root := range e.layer.config.Trust.Roots { // in a rollover, the old root may end
		if end := root.ValidUntil.Time(); end.After(ends["root"]) {
			ends["root"] = end
		}
	}
	for _, r := range e.layer.routes {
		if r.certificates == nil {
			continue
		}
		if end, first := r.certificates.end(), ends["source_certificate"]; !end.IsZero() && (first.IsZero() || end.Before(first)) {
			ends["source_certificate"] = end
		}
	}
	for what, end := range ends {
		if !end.IsZero() {
			out <- prometheus.MustNewConstMetric(e.desc, prometheus.GaugeValue, float64(end.Unix()), what)
		}
	}
}

// endOf returns the zero time if there is no certificate.
func endOf(get func() (*tls.Certificate, error)) time.Time {
	if get == nil {
		return time.Time{}
	}
	if chain, err := get(); err == nil && len(chain.Certificate) > 0 {
		if leaf, err := x509.ParseCertificate(chain.Certificate[0]); err == nil {
			return leaf.NotAfter
		}
	}
	return time.Time{}
}
