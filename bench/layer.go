package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"time"

	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/provenance/source"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

const agents = 64

// printLayerTable prints the table of docs/provenance.md.
func printLayerTable(wcad string, only *regexp.Regexp, profile string) {
	if profile != "" {
		check(pprof.StartCPUProfile(must(os.Create(profile + ".layer"))))
		defer pprof.StopCPUProfile()
	}
	fmt.Printf("%s, %d cores, %s %s/%s\n\n", processor(), runtime.NumCPU(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	fmt.Println("| Measure | Ours | Beside | Result | Aim |\n|---|--:|---|--:|--:|")
	line := func(met bool, format string, args ...any) {
		fmt.Printf("| "+format+"%s |\n", append(args, map[bool]string{false: " (missed)"}[met])...)
	}
	s := newSite(nil)
	defer s.close()
	if only.MatchString("latency") {
		layer, proxy, flush := s.latency()
		added := layer - proxy - flush
		line(added < 1000, "Latency of one call, median | %.0f µs | ReverseProxy %.0f µs, one fsync %.0f µs | %+.0f µs | < 1000 µs", layer, proxy, flush, added)
	}
	if only.MatchString("throughput") {
		f := alternate(9, func(int) float64 { return s.load(s.layerURL) }, func(int) float64 { return s.load(s.proxyURL) })
		line(f.Ratio >= 0.5, "Throughput, %d agents | %.0f calls/s | ReverseProxy %.0f calls/s | %.2f× | ≥ 0.5×", agents, 1e6/f.Ours, 1e6/f.Theirs, f.Ratio)
	}
	if only.MatchString("assurance") {
		assured := newSite(&assurance.Config{Profile: assurance.Standard, Key: newEd25519Key()})
		f := alternate(9, func(int) float64 { return assured.load(assured.layerURL) }, func(int) float64 { return s.load(s.layerURL) })
		assured.close()
		line(f.Ratio >= 0.7, "Throughput with the profile `standard`, %d agents | %.0f calls/s | no profile %.0f calls/s | %.2f× | ≥ 0.7×", agents, 1e6/f.Ours, 1e6/f.Theirs, f.Ratio)
	}
	if !only.MatchString("log verify") {
		return
	}
	w := newWorkload(newEd25519Key, busySources, distinctWarrants)
	const row = "`log verify`, %s, CPU for each delivered call | %.1f µs | ed25519.Verify %.1f µs | %.2f× | %s"
	short, small := w.logVerify(wcad, 100_000, "WCAD_IFMA=off")
	line(true, row, "100,000 entries, portable", short.Ours, short.Theirs, short.Ratio, "–")
	long, large := w.logVerify(wcad, 1_000_000)
	if ifma.Native() != nil {
		line(long.Ratio >= 3, row, "1,000,000 entries, IFMA", long.Ours, long.Theirs, long.Ratio, "≥ 3×")
		_, small = w.logVerify(wcad, 100_000)
	} else {
		line(true, row, "1,000,000 entries, portable (no IFMA here)", long.Ours, long.Theirs, long.Ratio, "–")
	}
	line(large < 1.25*small, "`log verify`, peak memory, 1,000,000 entries | %.0f MiB | 100,000 entries %.0f MiB | %.2f× | flat", large, small, large/small)
}

// A site is one signing source, with a WAL-2 layer and a plain reverse proxy in
// front of it. All are in this process, and talk over loopback.
type site struct {
	dir                string
	root               warrant.WCACertificate
	source             warrant.SignerConfig
	layer              *provenance.Layer
	servers            []*httptest.Server
	layerURL, proxyURL string
	tokens             []string
	client             *http.Client
	calls              atomic.Uint64
}

// Source, Status and Current are a CA in which all is good.
func (s *site) Source(context.Context, warrant.SourceID) (registry.Source, error) {
	return registry.Source{Certificates: []registry.Certificate{{Credential: s.source.Credential}}}, nil
}

func (*site) Status(context.Context, warrant.PublicKey, warrant.Serial) (ocsp.Record, error) {
	return ocsp.Record{Status: ocsp.Good}, nil
}

func (*site) Current(context.Context) error { return nil }

func (s *site) serve(h http.Handler) string {
	s.servers = append(s.servers, httptest.NewServer(h))
	return s.servers[len(s.servers)-1].URL
}

func pooled() *http.Transport { return &http.Transport{MaxIdleConnsPerHost: 4 * agents} }

func newSite(profile *assurance.Config) *site {
	// Not in /tmp, which may be memory, where an fsync costs nothing.
	authority, s := newCA(), &site{dir: must(os.MkdirTemp(".", "layer")), client: &http.Client{Transport: pooled()}}
	s.root, s.source = authority.root, authority.enrol(newEd25519Key())
	responder := must(ocsp.NewResponder(ocsp.ResponderConfig{Backend: s}))
	check(responder.SetIssuers([]ocsp.Issuer{
		{ID: authority.root.ID, PublicKey: authority.root.PublicKey, Signer: authority.rootKey, NotAfter: days(2).Time()},
		{ID: authority.issuer.ID, PublicKey: authority.issuer.PublicKey, Signer: authority.key, NotAfter: days(2).Time()},
	}))
	response := newCalls(1)[0].Response
	sourceURL := s.serve(must(source.Middleware(source.Config{Key: s.source.Key, Credential: s.source.Credential},
		http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { must(w.Write(response)) }))))

	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(sourceURL)))
	proxy.Transport, proxy.BufferPool = pooled(), new(buffers)
	s.layer = must(provenance.Open(context.Background(), provenance.Config{
		Assurance: profile, Dir: s.dir, Level: provenance.WAL2, Registry: s, Routes: []provenance.Route{{SourceID: s.source.Credential.Source().SourceID, URL: sourceURL}},
		Trust: warrant.Config{Roots: []warrant.WCACertificate{authority.root}, Status: must(ocsp.NewClient(ocsp.ClientConfig{URLs: []string{s.serve(responder)}}))},
	}))
	s.proxyURL, s.layerURL = s.serve(proxy), s.serve(s.layer)+"/v1/call"
	for i := range agents {
		s.tokens = append(s.tokens, must(provenance.AddPrincipal(s.dir, provenance.Principal{ID: fmt.Sprint("urn:agent:", i), Role: provenance.RoleAgent})))
	}
	return s
}

// buffers spares the proxy 32 KiB of garbage for each call, as a tuned one would be.
type buffers struct{ pool sync.Pool }

func (b *buffers) Get() []byte {
	if buffer, ok := b.pool.Get().(*[]byte); ok {
		return *buffer
	}
	return make([]byte, 32<<10)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put(&buffer) }

func (s *site) close() {
	for _, server := range s.servers {
		server.Close()
	}
	check(s.layer.Close())
	check(os.RemoveAll(s.dir))
}

// call sends one body that both the layer and, through the proxy, the source accept.
func (s *site) call(address string, agent int) {
	n := s.calls.Add(1)
	body := fmt.Appendf(nil, `{"source_id":"drug-register-1","query":"GET /interactions?id=%d","nonce":"%032x","agent_id":"urn:agent:%d"}`, n, n, agent)
	request := must(http.NewRequest(http.MethodPost, address, bytes.NewReader(body)))
	request.Header.Set("Authorization", "Bearer "+s.tokens[agent])
	response, err := s.client.Do(request)
	check(err)
	defer response.Body.Close()
	if must(io.Copy(io.Discard, response.Body)); response.StatusCode != http.StatusOK {
		log.Panicf("%s: %s", address, response.Status)
	}
}

// latency returns medians in microseconds, of samples taken by turns.
func (s *site) latency() (layer, proxy, flush float64) {
	file := must(os.Create(filepath.Join(s.dir, "fsync")))
	defer file.Close()
	var samples [3][]float64
	entries := make([]byte, 3000) // what a call adds to the log
	for start := time.Now(); len(samples[0]) < 2000 && time.Since(start) < 15*time.Second; {
		must(file.Write(entries))
		for i, work := range []func(){func() { check(file.Sync()) }, func() { s.call(s.proxyURL, 0) }, func() { s.call(s.layerURL, 0) }} {
			before := time.Now()
			work()
			samples[i] = append(samples[i], microseconds(time.Since(before), 1))
		}
	}
	return median(samples[2]), median(samples[1]), median(samples[0])
}

// load keeps every agent calling for a while, and returns microseconds a call.
func (s *site) load(address string) float64 {
	start, before := time.Now(), s.calls.Load()
	var running sync.WaitGroup
	for agent := range agents {
		running.Go(func() {
			for time.Since(start) < 700*time.Millisecond {
				s.call(address, agent)
			}
		})
	}
	running.Wait()
	return microseconds(time.Since(start), int(s.calls.Load()-before))
}
