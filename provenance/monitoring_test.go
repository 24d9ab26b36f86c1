package provenance

import (
	"crypto/tls"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func get(h http.Handler, path string) *httptest.ResponseRecorder {
	out := httptest.NewRecorder()
	h.ServeHTTP(out, httptest.NewRequest(http.MethodGet, path, nil))
	return out
}

// scrape returns the layer's own series, without their prefix.
func scrape(h http.Handler) map[string]float64 {
	series := map[string]float64{}
	for line := range strings.Lines(get(h, "/metrics").Body.String()) {
		if rest, ok := strings.CutPrefix(strings.TrimSpace(line), "wcad_layer_"); ok {
			name, value, _ := strings.Cut(rest, " ")
			series[name] = Must(strconv.ParseFloat(value, 64))
		}
	}
	return series
}

func TestMetricsCountCallsAndNameNoAgentOrSource(t *testing.T) {
	w, served := newWorld(t, mitigated(ZeroWarrant)), selfSigned(NewKey())
	monitor := w.layer.Monitoring(func() (*tls.Certificate, error) { return &served, nil })
	w.read(alice, wiki, 0.6)
	Must(w.write(alice))
	w.refused("urn:wca:source:one", UnknownSource)
	w.refused("urn:wca:source:two", UnknownSource)
	w.post("/v1/call", "guess", nil)
	got := scrape(monitor)
	for name, want := range map[string]int64{
		`calls_total{outcome="delivered",reason=""}`:                 1,
		`calls_total{outcome="delivered",reason="unreviewed_write"}`: 1,
		`calls_total{outcome="rejected",reason="unknown_source"}`:    2,
		`calls_total{outcome="rejected",reason="unauthenticated"}`:   1,
		`call_seconds_count`: 5,
		`log_entries`:        int64(len(w.export())),

		`expiry_timestamp_seconds{what="root"}`:               w.root.JSON.ValidUntil.Time().Unix(),
		`expiry_timestamp_seconds{what="source_certificate"}`: w.sources[wiki].Credential.Source().ValidUntil.Time().Unix(),
		`expiry_timestamp_seconds{what="tls_certificate"}`:    served.Leaf.NotAfter.Unix(),
	} {
		if got[name] != float64(want) {
			t.Errorf("%s is %v, want %d", name, got[name], want)
		}
	}
	if text := get(monitor, "/metrics").Body.String(); strings.Contains(text, "urn:") || strings.Contains(text, "anchor") {
		t.Errorf("got %s", text)
	}
}

func TestMonitoringShowsAnAnchoringOutageAndABrokenLog(t *testing.T) {
	below := newWorld(t, anchored(t))
	below.read(alice, wiki, 0.6)
	third, key := wal3(t, mutualTLS(sharedHierarchy().sources[search].Key, tls.RequireAnyClientCert))
	Check(t, third.signed(key, unchanged))
	away := httptest.NewServer(http.NotFoundHandler())
	defer away.Close()

	for w, readiness := range map[*world]int{below: 200, third: 503} {
		monitor := w.layer.Monitoring(nil)
		want := func(health, ready int) {
			t.Helper()
			if h, r := get(monitor, "/healthz").Code, get(monitor, "/readyz").Code; h != health || r != ready {
				t.Errorf("%s: health %d and readiness %d, want %d and %d", w.config.Level, h, r, health, ready)
			}
		}
		anchoring := w.layer.config.Anchoring
		anchoring.URL, w.layer.anchorer.client = away.URL, nil
		for range 2 {
			if w.layer.upkeep(t.Context()) == nil {
				t.Fatal("anchored with no service")
			}
		}
		w.advance(time.Hour)
		if got := scrape(monitor); got["anchor_lag_seconds"] < 3600 || got["anchor_failures_total"] != 2 {
			t.Errorf("in the outage: %v", got)
		}
		want(503, readiness)

		anchoring.URL = w.config.Anchoring.URL
		Check(t, w.layer.upkeep(t.Context()))
		if lag, shown := scrape(monitor)["anchor_lag_seconds"]; !shown || lag != 0 {
			t.Errorf("after the outage, the lag is %v", lag)
		}
		want(200, 200)
		Check(t, w.layer.ledger.journal.Close())
		want(503, 503)
	}
}
