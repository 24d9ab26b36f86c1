package main

import (
	"bytes"
	"crypto"
	"crypto/rand"
	"crypto/x509/pkix"
	"encoding/asn1"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/server"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	rounds      = 21
	connections = 32
)

func (b *bench) cached(s *site) {
	der := s.request(s.serials[0])
	answer := dial(s.PublicURL).mustAnswer(post(der))
	for _, peer := range []struct {
		name, title string
		want        aim
	}{{"bare", "bare net/http, same body", atLeast(0.85)}, {"cfssl", "cfssl 1.6.5, pre-signed", atLeast(1.5)}} {
		address, stop := startPeer(peer.name, answer)
		for _, request := range [][]byte{post(der), get(der)} {
			ours, theirs := askers(s.PublicURL, connections, request), askers(address, connections, request)
			c := alternate(rounds, func() float64 { return rate(ours...) }, func() float64 { return rate(theirs...) })
			b.compare("Cached OCSP, "+string(bytes.Fields(request)[0]), peer.title, perSecond, c, peer.want)
		}
		stop()
	}
}

// withNonce adds a nonce to a request. The daemon signs each anew, even if the nonce recurs.
func withNonce(der []byte) []byte {
	var request struct {
		TBS struct {
			List       asn1.RawValue
			Extensions []pkix.Extension `asn1:"optional,explicit,tag:2"`
		}
	}
	must(asn1.Unmarshal(der, &request))
	request.TBS.Extensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 2}, Value: must(asn1.Marshal([]byte(rand.Text())))}}
	return must(asn1.Marshal(request))
}

func (b *bench) nonces(s *site) {
	config := must(must(server.ReadConfig(s.Path("wcad.yaml"))).CA(nil))
	token := must(keystore.OpenStore(b.ctx, must(keystore.ParseURI(config.Keystore)), keystore.Options{}))
	defer token.Close()
	key, digest := must(token.Signer(b.ctx, "wcad_wca_trial-wca_1", s.issuer.PublicKey)), make([]byte, 32)
	raw := slices.Repeat([]func(){func() { must(key.Sign(rand.Reader, digest, crypto.SHA256)) }}, 4)
	ours := askers(s.PublicURL, connections, post(withNonce(s.request(s.serials[0]))))
	c := alternate(rounds, func() float64 { return rate(ours...) }, func() float64 { return rate(raw...) })
	b.compare("OCSP with a nonce", "the token's raw signing, 4 sessions", perSecond, c, atLeast(0.5))
}

// flood has 1,024 connections ask without pause, half with nonces and half about
// serials that were never issued, while one client issues and another asks for a cached answer.
func (b *bench) flood(s *site) {
	cached, prober := post(s.request(s.serials[0])), dial(s.PublicURL)
	probe := func() (ocspTime, issueTime float64) {
		var asking, issuing []float64
		for range 9 {
			issuing = append(issuing, milliseconds(func() { b.issue(s.Daemon) }))
			asking = append(asking, milliseconds(func() {
				for range 10 {
					prober.mustAnswer(cached)
				}
			})/10)
		}
		return median(asking), median(issuing)
	}
	idleOCSP, idleIssue := probe()

	var flooding sync.WaitGroup
	var stop atomic.Bool
	const wave = 20_000
	waves, asked := make(chan struct{}, 1), new(atomic.Int64)
	for i := range 1024 {
		c, request := dial(s.PublicURL), post(withNonce(s.request(s.serials[i%len(s.serials)])))
		if i%2 == 1 {
			request = post(s.request(warrant.Serial{0x40})) // it ends with the serial
		}
		flooding.Go(func() {
			for !stop.Load() {
				rand.Read(request[len(request)-8:])
				if c.ask(request); asked.Add(1)%wave == 0 {
					select {
					case waves <- struct{}{}:
					default:
					}
				}
			}
			check(c.Close())
		})
	}
	<-waves
	first, firstAsked := peakMiB(s.PID()), asked.Load()
	floodOCSP, floodIssue := probe()
	for asked.Load() < firstAsked+2*wave {
		<-waves
	}
	last := peakMiB(s.PID())
	stop.Store(true)
	flooding.Wait()
	b.compare("Cached OCSP in a flood, one client", "no flood", inMS, comparison{floodOCSP, idleOCSP, floodOCSP / idleOCSP}, noAim)
	b.compare("Issue in a flood", "no flood", inMS, comparison{floodIssue, idleIssue, floodIssue / idleIssue}, noAim)
	b.compare(fmt.Sprintf("Peak memory after %d flood requests", asked.Load()), fmt.Sprint("after ", firstAsked), inMiB, comparison{last, first, last / first}, atMost(1.1, "×"))
}
