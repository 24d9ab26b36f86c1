package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/store/pgtest"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

func (b *bench) scale(small, large *site) {
	at, beside := fmt.Sprintf(" at %d certificates", len(large.serials)), fmt.Sprintf("at %d", len(small.serials))
	both := func(name string, rounds int, want aim, work func(*site)) {
		c := alternate(rounds,
			func() float64 { return milliseconds(func() { work(large) }) },
			func() float64 { return milliseconds(func() { work(small) }) })
		b.compare(name+at, beside, inMS, c, want)
	}
	restart := func(s *site) float64 {
		check(s.Stop())
		return milliseconds(func() { s.Daemon = b.serve(s.CA, mirror) })
	}
	startUp := alternate(3, func() float64 { return restart(large) }, func() float64 { return restart(small) })
	b.compare("Start-up"+at, beside, "%.0f ms", startUp, noAim)

	// Each serial is drawn once, so that no answer is cached and none is revoked twice.
	orders, conns := map[*site][]int{}, map[*site]connection{}
	for _, s := range []*site{small, large} {
		orders[s], conns[s] = rand.Perm(len(s.serials)/5), dial(s.PublicURL) //nolint:gosec // a sample
	}
	draw := func(s *site, offset int) (serial warrant.Serial) {
		serial, orders[s] = s.serials[5*orders[s][0]+offset], orders[s][1:]
		return serial
	}
	half := atMost(1.5, "×")
	both("OCSP, not cached,", 101, half, func(s *site) { conns[s].mustAnswer(post(s.request(draw(s, len(orders[s])%5)))) })
	both("Issue", 61, half, func(s *site) { b.issue(s.Daemon) })
	both("Revoke", 61, half, func(s *site) { check(s.Revoke(b.ctx, draw(s, 0))) })
	both("Revoke, then fetch the CRL,", 5, noAim, func(s *site) {
		check(s.Revoke(b.ctx, draw(s, 0)))
		s.fetchCRL()
	})

	var asking sync.WaitGroup
	for part := range slices.Chunk(large.serials, len(large.serials)/8) {
		asking.Go(func() {
			c := dial(large.PublicURL)
			for _, serial := range part {
				c.mustAnswer(post(large.request(serial)))
			}
		})
	}
	asking.Wait()
	check(large.Revoke(b.ctx, draw(large, 0)))
	large.fetchCRL()
	b.single("Peak memory"+at+", each asked about", inMiB, peakMiB(large.PID()), atMost(256, " MiB"))
	for _, file := range []string{"registry.db", mirror + "/entries"} {
		b.single("Size of "+file+at, inMiB, float64(must(os.Stat(large.Path(file))).Size())/(1<<20), noAim)
	}
}

func (s *site) fetchCRL() {
	response, err := http.Get(s.PublicURL + "/crl/" + must(warrant.NewPublicKey(s.issuer.PublicKey)).ID() + ".crl")
	check(err)
	defer response.Body.Close()
	if must(io.Copy(io.Discard, response.Body)); response.StatusCode != http.StatusOK {
		panic("the CRL: " + response.Status)
	}
}

// feed times how long a verifier that follows one replica goes on accepting a
// certificate, from the moment that its revocation is sent to another.
func (b *bench) feed() {
	var postgres pgtest.Cluster
	defer func() { check(postgres.Stop()) }()
	ca := b.newCA(must(postgres.NewDatabase()))
	one, other := b.serve(ca, mirror), b.serve(ca, "other-mirror")
	defer func() { check(one.Stop()); check(other.Stop()) }()
	client := must(ocsp.NewClient(ocsp.ClientConfig{URLs: []string{other.PublicURL}}))
	ctx, stop := context.WithCancel(b.ctx)
	defer stop()
	go client.Follow(ctx)
	verifier := must(warrant.NewVerifier(warrant.Config{Roots: ca.Roots, Status: client}))

	var delays []float64
	for range 20 {
		c := b.issue(one)
		must(verifier.VerifyCredential(ctx, c.Credential))
		time.Sleep(rand.N(200 * time.Millisecond)) //nolint:gosec // out of step with the replica's looks
		delays = append(delays, milliseconds(func() {
			check(one.Revoke(ctx, c.Serial))
			for err := error(nil); warrant.ReasonOf(err) != warrant.Revoked; time.Sleep(time.Millisecond) {
				check(err)
				_, err = verifier.VerifyCredential(ctx, c.Credential)
			}
		}))
	}
	b.single("Revocation to refusal through another replica, median of 20", "%.0f ms", median(delays), noAim)
	b.single("The same, the slowest", "%.0f ms", slices.Max(delays), atMost(1000, " ms"))
}
