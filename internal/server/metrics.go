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
	"github.com/warrant-ca/wcad/internal/version"
)

const healthTimeout = 5 * time.Second

type metrics struct {
	ca       *ca.CA
	registry *prometheus.Registry
	requests *prometheus.CounterVec
	failures *prometheus.CounterVec

	ocsp, ocspFailures     prometheus.Counter
	healthy, warning, ends *prometheus.Desc
}

func newMetrics(authority *ca.CA) *metrics {
	m := &metrics{
		ca:       authority,
		registry: prometheus.NewRegistry(),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "wcad_http_requests_total", Help: "Requests other than OCSP, by route and status code.",
		}, []string{"route", "code"}),
		failures: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "wcad_http_failures_total", Help: "Requests that the CA could not serve, by the problem's reason.",
		}, []string{"reason"}),
		ocspFailures: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "wcad_ocsp_failures_total", Help: "OCSP requests that the CA could not answer.",
		}),
		ocsp:    prometheus.NewCounter(prometheus.CounterOpts{Name: "wcad_ocsp_requests_total", Help: "OCSP requests."}),
		healthy: prometheus.NewDesc("wcad_check_ok", "1 unless the health check fails.", []string{"check"}, nil),
		warning: prometheus.NewDesc("wcad_check_warning", "1 if the health check wants someone to act before long.", []string{"check"}, nil),
		ends:    prometheus.NewDesc("wcad_expiry_timestamp_seconds", "When a certificate or CRL ends.", []string{"check"}, nil),
	}
	// A counter that first appears at 1 shows no increase.
	for _, reason := range []string{reasonUnavailable, reasonKeystoreAway, string(ca.QueueFull)} {
		m.failures.WithLabelValues(reason)
	}
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "wcad_build_info", Help: "1, with the daemon's version.", ConstLabels: prometheus.Labels{"version": version.String()},
	})
	build.Set(1)
	m.registry.MustRegister(m.requests, m.failures, m.ocsp, m.ocspFailures, build, m,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

func (m *metrics) counted(route string, h http.Handler) http.Handler {
	m.requests.WithLabelValues(route, "200") // every route is there from the start
	return promhttp.InstrumentHandlerCounter(m.requests.MustCurryWith(prometheus.Labels{"route": route}), h)
}

// countedOCSP is lighter than counted, as cached answers are the daemon's hottest path.
func (m *metrics) countedOCSP(responder http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		m.ocsp.Inc()
		responder.ServeHTTP(failureCounter{w, m.ocspFailures}, r)
	})
}

type failureCounter struct {
	http.ResponseWriter
	failures prometheus.Counter
}

func (w failureCounter) WriteHeader(status int) {
	if status >= http.StatusInternalServerError {
		w.failures.Inc()
	}
	w.ResponseWriter.WriteHeader(status)
}

func (m *metrics) health(ctx context.Context) []ca.Finding {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	return m.ca.Health(ctx)
}

// Describe implements prometheus.Collector.
func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	out <- m.healthy
	out <- m.warning
	out <- m.ends
}

// Collect implements prometheus.Collector.
func (m *metrics) Collect(out chan<- prometheus.Metric) {
	for _, f := range m.health(context.Background()) {
		out <- flag(m.healthy, !failed(f), f.Check)
		out <- flag(m.warning, f.Level == ca.Warning, f.Check)
		if !f.Until.IsZero() {
			out <- prometheus.MustNewConstMetric(m.ends, prometheus.GaugeValue, float64(f.Until.Unix()), f.Check)
		}
	}
}

func flag(desc *prometheus.Desc, set bool, check string) prometheus.Metric {
	value := 0.0
	if set {
		value = 1
	}
	return prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, check)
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
