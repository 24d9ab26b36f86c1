package ocsp

import (
	"context"
	"crypto"
	"crypto/x509"
	"strings"
	"sync"
	"testing"
	"time"

	xocsp "golang.org/x/crypto/ocsp"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/warrant"
)

func (s *site) client(config ClientConfig) *Client {
	config.URLs, config.Now = append(config.URLs, s.url), s.now
	return Must(NewClient(config))
}

func wantReason(t *testing.T, when string, err error, want warrant.Reason) {
	t.Helper()
	if warrant.ReasonOf(err) != want || (err == nil) != (want == "") {
		t.Errorf("%s: got %v, want %q", when, err, want)
	}
}

func TestClientChecksEveryLinkAndCachesUpToItsLimit(t *testing.T) {
	for i, name := range []string{"source", "WCA"} {
		s := newSite(t)
		c := s.client(ClientConfig{MaxAge: 10 * time.Minute})
		wantReason(t, name, c.CheckStatus(t.Context(), s.links), "")
		s.revoke(s.links[i].Serial)
		s.advance(10*time.Minute - time.Second)
		wantReason(t, name+", cached", c.CheckStatus(t.Context(), s.links), "")
		if n := s.requests.Load(); n != 2 {
			t.Errorf("%d requests for two links", n)
		}
		s.advance(time.Second)
		wantReason(t, name+", past the limit", c.CheckStatus(t.Context(), s.links), warrant.Revoked)

		s.set(s.links[i].Serial, Record{Status: Good})
		s.advance(48 * time.Hour)
		wantReason(t, name+", said to be good again", c.CheckStatus(t.Context(), s.links), warrant.Revoked)
	}
}

func TestCacheEndsAtNextUpdateAndCannotBeSetPastADay(t *testing.T) {
	s := newSite(t)
	c := s.client(ClientConfig{MaxAge: 24 * time.Hour})
	Check(t, c.CheckStatus(t.Context(), s.links))
	s.cutOff.Store(true)
	s.advance(time.Hour)
	wantReason(t, "at nextUpdate", c.CheckStatus(t.Context(), s.links), warrant.StatusUnavailable)
	if _, err := NewClient(ClientConfig{URLs: []string{s.url}, MaxAge: 24*time.Hour + 1}); err == nil {
		t.Error("a cache limit past 24 hours was accepted")
	}
}

func TestClientRefusesAnswersThatAreNotAuthenticAndFresh(t *testing.T) {
	s := newSite(t)
	now, key, other := s.now(), NewKey(), s.root.NewWCA("health")
	type forgery struct {
		issuer   *x509.Certificate
		key      crypto.Signer
		template xocsp.Response
	}
	for want, change := range map[string]func(*forgery){
		"": func(*forgery) {},
		" ": func(f *forgery) {
			f.key, f.template.Certificate = key, s.health.Delegate(PublicKey(key), now.Add(time.Hour))
		},
		"has expired": func(f *forgery) {
			f.key, f.template.Certificate = key, s.health.Delegate(PublicKey(key), now.Add(-time.Second))
		},
		"not for signing": func(f *forgery) { f.key, f.template.Certificate = key, s.health.NewSource("x", key).X509 },
		"is not from": func(f *forgery) {
			f.key, f.template.Certificate = key, other.Delegate(PublicKey(key), now.Add(time.Hour))
		},
		"not signed by":       func(f *forgery) { f.issuer, f.key = other.X509, other.Key },
		"another certificate": func(f *forgery) { f.issuer = other.X509 },
		"about another":       func(f *forgery) { f.template.SerialNumber = s.links[1].Serial.Int() },
		"stale":               func(f *forgery) { f.template.NextUpdate = now },
		"stale since 0001":    func(f *forgery) { f.template.NextUpdate = time.Time{} },
		"in the future":       func(f *forgery) { f.template.ThisUpdate = now.Add(6 * time.Minute) },
		"24 hours old":        func(f *forgery) { f.template.ThisUpdate = now.Add(-25 * time.Hour) },
		"no record":           func(f *forgery) { f.template.Status = xocsp.Unknown },
	} {
		f := forgery{s.health.X509, s.health.Key, xocsp.Response{
			Status: xocsp.Good, SerialNumber: s.source.X509.SerialNumber, IssuerHash: crypto.SHA256, ThisUpdate: now, NextUpdate: now.Add(time.Hour),
		}}
		change(&f)
		s.ocsp.Store(new(Must(xocsp.CreateResponse(f.issuer, f.issuer, f.template, f.key))))
		err := s.client(ClientConfig{}).CheckStatus(t.Context(), s.links[:1])
		if strings.TrimSpace(want) == "" { // the two genuine answers
			Check(t, err)
		} else if warrant.ReasonOf(err) != warrant.StatusUnavailable || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestStrictClientRefusesAReplayAndACRL(t *testing.T) {
	s := newSite(t)
	link := s.links[:1]
	Check(t, s.client(ClientConfig{Strict: true}).CheckStatus(t.Context(), link))
	s.ocsp.Store(new(s.post(marshalRequest(newIssuerRef(crypto.SHA256, link[0].Issuer, link[0].IssuerKey), link[0].Serial, nil)).Body.Bytes()))
	s.publishCRL(s.health, s.health.CRL(1, s.now(), s.now().Add(time.Hour)))
	Check(t, s.client(ClientConfig{}).CheckStatus(t.Context(), link))
	wantReason(t, "strict", s.client(ClientConfig{Strict: true}).CheckStatus(t.Context(), link), warrant.StatusUnavailable)
}

func TestClientFallsBackToAnAuthenticFreshCRL(t *testing.T) {
	s := newSite(t)
	s.keyAway.Store(true)
	now, link := s.now(), s.links[:1]
	for name, tc := range map[string]struct {
		crl  []byte
		want warrant.Reason
	}{
		"not listed":    {s.health.CRL(5, now, now.Add(time.Hour), s.links[1].Serial), ""},
		"listed":        {s.health.CRL(5, now, now.Add(time.Hour), link[0].Serial), warrant.Revoked},
		"stale":         {s.health.CRL(5, now.Add(-time.Hour), now), warrant.StatusUnavailable},
		"another key's": {s.root.NewWCA("health").CRL(5, now, now.Add(time.Hour)), warrant.StatusUnavailable},
		"none":          {nil, warrant.StatusUnavailable},
	} {
		s.publishCRL(s.health, tc.crl)
		wantReason(t, name, s.client(ClientConfig{}).CheckStatus(t.Context(), link), tc.want)
	}

	c := s.client(ClientConfig{})
	s.publishCRL(s.health, s.health.CRL(5, now, now.Add(time.Hour)))
	Check(t, c.CheckStatus(t.Context(), link))
	s.publishCRL(s.health, s.health.CRL(4, now, now.Add(time.Hour)))
	s.advance(5 * time.Minute)
	wantReason(t, "a lower number", c.CheckStatus(t.Context(), link), warrant.StatusUnavailable)
}

func TestUnknownSerialIsNotRescuedByTheCRL(t *testing.T) {
	s := newSite(t)
	s.set(s.links[0].Serial, Record{})
	s.publishCRL(s.health, s.health.CRL(1, s.now(), s.now().Add(time.Hour)))
	wantReason(t, "unknown", s.client(ClientConfig{}).CheckStatus(t.Context(), s.links), warrant.StatusUnavailable)
}

func TestClientTriesEachAddressInTurn(t *testing.T) {
	s, elsewhere := newSite(t), newSite(t)
	Check(t, s.client(ClientConfig{URLs: []string{elsewhere.url}}).CheckStatus(t.Context(), s.links))
}

func (s *site) follower(t *testing.T) *Client {
	c := s.client(ClientConfig{})
	ctx, stop := context.WithCancel(t.Context())
	var following sync.WaitGroup
	following.Go(func() { c.Follow(ctx) })
	t.Cleanup(func() { stop(); following.Wait() })
	eventually(t, "joining the feed", func() bool { return c.joined.Load() > 0 })
	Check(t, c.CheckStatus(t.Context(), s.links))
	return c
}

func TestFeedEndsACachedGoodEvenIfTheResponderLags(t *testing.T) {
	s := newSite(t)
	c := s.follower(t)
	// The clock stands still, and the responder keeps its cached "good", as another replica might.
	s.set(s.links[0].Serial, Record{Revoked, s.now(), 1})
	s.announce(s.links[0].Serial)
	eventually(t, "the refusal", func() bool { return warrant.ReasonOf(c.CheckStatus(t.Context(), s.links)) == warrant.Revoked })
}

func TestFalseNewsOnTheFeedRevokesNothing(t *testing.T) {
	s := newSite(t)
	c := s.follower(t)
	s.announce(s.links[0].Serial)
	eventually(t, "the news", func() bool { return c.suspects.Contains(s.links[0].Serial) })
	Check(t, c.CheckStatus(t.Context(), s.links))
	Check(t, c.CheckStatus(t.Context(), s.links))
	if n := s.requests.Load(); n != 3 {
		t.Errorf("%d requests, want the first two and one to confirm", n)
	}
}

func TestFollowerUsesItsCacheWhileTheFeedIsAwayAndCatchesUp(t *testing.T) {
	s := newSite(t)
	c := s.follower(t)
	s.feedAway.Store(true)
	s.revoke(s.links[1].Serial)
	Check(t, c.CheckStatus(t.Context(), s.links))
	s.feedAway.Store(false)
	eventually(t, "catching up", func() bool { return warrant.ReasonOf(c.CheckStatus(t.Context(), s.links)) == warrant.Revoked })
}
