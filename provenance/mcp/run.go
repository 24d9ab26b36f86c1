package mcp

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"

	"github.com/warrant-ca/wcad/provenance"
)

const sessionHeader = "Mcp-Session-Id"

// A connection puts the calls that name no run in its own.
type connection struct {
	provenance.Caller
	run string
}

// withRun gives a caller a run, unless it has one.
func withRun(caller provenance.Caller) provenance.Caller {
	if _, has := caller.(connection); has {
		return caller
	}
	return connection{caller, newRunID()}
}

func newRunID() string { return "mcp-" + rand.Text() }

func (c connection) Call(ctx context.Context, request provenance.Request) (*provenance.Delivery, error) {
	request.Run = cmp.Or(request.Run, c.run)
	return c.Caller.Call(ctx, request)
}

// runOf returns the run of a request over HTTP: the one that it names, or its session's.
func runOf(r *http.Request) string {
	return cmp.Or(r.Header.Get(provenance.RunHeader), r.Header.Get(sessionHeader))
}

// offerSession gives a client that is only now initialising an id to send back. The
// id names a run and opens nothing, so the server need not remember it.
func offerSession(w http.ResponseWriter, r *http.Request) {
	if runOf(r) == "" && r.Header.Get("Mcp-Protocol-Version") == "" {
		w.Header().Set(sessionHeader, newRunID())
	}
}
