package console

import (
	"context"
	"slices"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/warrant-ca/wcad/ceremony"
)

// minutes are what the pages show of a transcript that has been verified.
type minutes struct {
	Hash, Name, Text string
	Kind             ceremony.Kind
	Time             time.Time
	Sequence         int
}

// A ceremonyCache saves verifying a transcript again. Its key is the transcript's hash.
type ceremonyCache = lru.Cache[string, minutes]

func newCeremonyCache() *ceremonyCache {
	cache, _ := lru.New[string, minutes](1024) // fails only for a size below 1
	return cache
}

func (c *Console) minutes(ctx context.Context, hash string) (m minutes, err error) {
	if m, ok := c.ceremonies.Get(hash); ok {
		return m, nil
	}
	err = c.inTurn(ctx, func() error {
		document, err := c.ca.Transcript(ctx, hash)
		if err != nil {
			return err
		}
		t, err := ceremony.Verify(document)
		if err != nil {
			return err
		}
		m = minutes{t.Hash.String(), t.Name(), t.Minutes(), t.Kind, t.Time, t.Sequence}
		c.ceremonies.Add(m.Hash, m)
		return nil
	})
	return m, err
}

func (c *Console) ceremonyList(v *visit) error {
	hashes, err := c.ca.Transcripts(v.r.Context())
	list := make([]minutes, len(hashes))
	for i := 0; err == nil && i < len(hashes); i++ {
		list[i], err = c.minutes(v.r.Context(), hashes[i])
	}
	if err != nil {
		return err
	}
	slices.SortFunc(list, func(a, b minutes) int { return b.Sequence - a.Sequence })
	return show(v, "ceremonies", list)
}

func (c *Console) ceremony(v *visit) error {
	m, err := c.minutes(v.r.Context(), v.r.PathValue("hash"))
	if err != nil {
		return err
	}
	return show(v, "ceremony", m)
}
