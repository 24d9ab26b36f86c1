package console

import (
	"cmp"
	"math"
	"strconv"
	"strings"

	"github.com/warrant-ca/wcad/registry"
)

type eventList struct {
	Events []registry.Event
	Next   int64
}

func (c *Console) trail(v *visit) error {
	before, err := optional(v.Typed("before"), func(typed string) (int64, error) { return strconv.ParseInt(typed, 10, 64) })
	if err != nil {
		return err
	}
	events, err := c.ca.EventsBefore(v.r.Context(), cmp.Or(before, math.MaxInt64))
	if err != nil {
		return err
	}
	page, last := firstRows(events)
	return show(v, "trail", eventList{page, last.Sequence})
}

// An actor is who did something, and the serial of the certificate that they used, if any.
type actor struct{ Name, Serial string }

func splitActor(recorded string) (a actor) {
	a.Name, a.Serial, _ = strings.Cut(recorded, " ")
	return a
}
