package ocsp

import (
	"context"
	"sync"
	"time"

	"github.com/warrant-ca/wcad/internal/feed"
	"github.com/warrant-ca/wcad/internal/wcaname"
)

// feedPause keeps a failing or overeager feed from being polled in a tight loop.
const feedPause = 250 * time.Millisecond

// Follow listens to the revocation feed of every configured address until ctx
// ends, so that a cached "good" ends within a second of a revocation. While a
// feed is away, MaxAge is the limit; when it returns, the client catches up.
//
// The feed is only a hint. A serial that it names is asked about again as
// with Strict, and the signed answer decides.
func (c *Client) Follow(ctx context.Context) {
	c.following.Add(1)
	defer c.following.Add(-1)
	var feeds sync.WaitGroup
	for _, public := range c.urls {
		feeds.Go(func() { c.follow(ctx, public) })
	}
	feeds.Wait()
}

// FeedsUp reports whether Follow is running, and every feed answered its last poll.
func (c *Client) FeedsUp() bool { return int(c.feedsUp.Load()) >= len(c.urls) }

func (c *Client) follow(ctx context.Context, public wcaname.PublicURL) {
	var up int32 // this feed's part of feedsUp
	defer func() { c.feedsUp.Add(-up) }()
	for cursor := int64(feed.Start); ctx.Err() == nil; {
		pause := time.After(feedPause)
		page, err := feed.Poll(ctx, c.http, public, cursor)
		if err != nil {
			c.feedsUp.Add(-up)
			up = 0
		} else {
			c.feedsUp.Add(1 - up)
			up = 1
			tick := c.ticks.Add(1)
			for _, serial := range page.Serials {
				c.suspects.Add(serial, tick)
			}
			if cursor == feed.Start || page.Next < cursor {
				c.joined.Store(tick) // what came before this page is not known
			}
			if cursor = max(page.Next, 0); len(page.Serials) == feed.PageSize {
				continue
			}
		}
		select {
		case <-pause:
		case <-ctx.Done():
		}
	}
}
