// Package feed is both ends of the revocation feed, a long poll on
// GET /revocations?after=CURSOR.
//
// The feed is not signed. It only tells a client which serials to ask about
// again, so forging it can cause a question but never a verdict.
package feed

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	// PageSize is the most serials in a Page.
	PageSize = 1000
	// Start is the cursor of a client that has none. It gets the latest page.
	Start = -1

	hold = 20 * time.Second // how long an answer waits for news; below proxies' usual time-outs
)

// A Page lists revocations in order. They are numbered from 1, alike on every
// replica, and Next is the number of the last.
type Page struct {
	Serials []warrant.Serial `json:"serials"`
	Next    int64            `json:"next"`
}

// A Source supplies revocations.
type Source interface {
	// RevocationsAfter returns those after the cursor: the latest ones for
	// Start or for a cursor past the end.
	RevocationsAfter(ctx context.Context, cursor int64) (Page, error)
	// NextRevocation returns a channel that closes at the next one.
	NextRevocation() <-chan struct{}
}

// Handler serves the feed. Waiting requests are answered when stop closes.
func Handler(source Source, stop <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		cursor := int64(Start)
		if after := r.URL.Query().Get("after"); after != "" {
			var err error
			if cursor, err = strconv.ParseInt(after, 10, 64); err != nil || cursor < Start {
				http.Error(w, "after must be the next of an earlier answer", http.StatusBadRequest)
				return
			}
		}
		news := source.NextRevocation() // before reading, so that none slips between
		page, err := source.RevocationsAfter(r.Context(), cursor)
		if err == nil && page.Next == cursor {
			select {
			case <-news:
			case <-time.After(hold):
			case <-stop:
			case <-r.Context().Done():
			}
			page, err = source.RevocationsAfter(r.Context(), cursor)
		}
		if err != nil {
			http.Error(w, "the feed is unavailable", http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Cache-Control", "no-store")
		_ = json.NewEncoder(w).Encode(page) // the client has gone
	}
}

// Poll waits for the page after the cursor. It may come back empty.
func Poll(ctx context.Context, client *http.Client, public wcaname.PublicURL, cursor int64) (Page, error) {
	request := fetch.Request{URL: fmt.Sprintf("%s/revocations?after=%d", public, cursor), Limit: 64 * PageSize, Timeout: hold + 5*time.Second}
	var page Page
	body, err := request.Do(ctx, client)
	if err == nil {
		err = json.Unmarshal(body, &page)
	}
	return page, err
}
