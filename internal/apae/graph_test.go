package apae

import (
	"testing"
	"time"

	"github.com/warrant-ca/wcad/internal/apae/ect"
	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
)

func TestTheGraphIsBoundedButForgetsNoTokenThatCouldBeReplayed(t *testing.T) {
	g, now := newGraph(), time.Now()
	g.room = 1000
	add := func(minted bool) string {
		token := Must(ect.New(ect.Claims{ID: ect.NewID(), Action: "x", IssuedAt: now.Unix()}, nil))
		g.add(Entry{Agent: subjectOf("a"), Token: token, Minted: minted}, now)
		return token.ID
	}
	first := add(false)
	for range 100 {
		add(true)
	}
	if len(g.nodes) > 10 || g.full("a", now) {
		t.Fatalf("it holds %d tokens", len(g.nodes))
	}
	for !g.full("a", now) {
		add(false)
	}
	if g.full("b", now) {
		t.Fatal("one agent has taken all the room")
	}
	for range 10 {
		add(false)
	}
	if now = now.Add(ect.MaxAge + ect.Skew); g.nodes[first] == nil || !g.full("a", now) {
		t.Fatal("it made room by forgetting a fresh token")
	}
	if now = now.Add(time.Second); g.full("a", now) {
		t.Fatal("it stays full")
	}
	if add(false); g.nodes[first] != nil {
		t.Fatal("it keeps a stale token with no room")
	}
}
