package server

import (
	"context"
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/warrant-ca/wcad/ca"
)

const healthTimeout = 5 * time.Second

type metrics struct {
	ca       *ca.CA
	registry *prometheus.Registry
	requests *prometheus.CounterVec
	ocsp     prometheus.Counter

	healthy, ends *prometheus.Desc
}

func newMetrics(authority *ca.CA) *metrics {
	m := &metrics{
		ca:       authority,
		registry: prometheus.NewRegistry(),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "wcad_http_requests_total", Help: "Requests other than OCSP, by route and status code.",
		}, []string{"route", "code"}),
		ocsp:    prometheus.NewCounter(prometheus.CounterOpts{Name: "wcad_ocsp_requests_total", Help: "OCSP requests."}),
		healthy: prometheus.NewDesc("wcad_check_ok", "1 unless the health check fails.", []string{"check"}, nil),
		ends:    prometheus.NewDesc("wcad_expiry_timestamp_seconds", "When a certificate or CRL ends.", []string{"check"}, nil),
	}
	m.registry.MustRegister(m.requests, m.ocsp, m, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

func (m *metrics) counted(route string, h http.Handler) http.Handler {
	return promhttp.InstrumentHandlerCounter(m.requests.MustCurryWith(prometheus.Labels{"route": route}), h)
}

func (m *metrics) health(ctx context.Context) []ca.Finding {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	return m.ca.Health(ctx)
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	out <- m.healthy
	out <- m.ends
}

// Collect implements prometheus.Collector.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, f := range m.health(context.Background()) {
		ok := 1.0
		if failed(f) {
			ok = 0
		}
		out <- prometheus.MustNewConstMetric(m.healthy, prometheus.GaugeValue, ok, f.Check)
		if !f.Until.IsZero() {
			out <- prometheus.MustNewConstMetric(m.ends, prometheus.GaugeValue, float64(f.Until.Unix()), f.Check)
		}
	}
}

func failed(f ca.Finding) bool { return f.Level == ca.Failure }

func (m *metrics) handler() http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, r *http.Request) {
		findings := m.health(r.Context())
		w.Header().Set("Content-Type", "application/json")
		if slices.ContainsFunc(findings, failed) {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		_ = json.NewEncoder(w).Encode(findings) // the client has gone
	})
	// Unlike /healthz, this passes while the HSM is away: cached OCSP is still worth serving.
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if _, err := m.ca.Issuers(r.Context()); err != nil {
			http.Error(w, "the database does not answer, or is older than the log", http.StatusServiceUnavailable)
		}
	})
	return mux
}
