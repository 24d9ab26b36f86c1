package console

import (
	"cmp"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

type expiryList struct {
	Days      int
	Own       []ca.Finding // what the CA itself runs on, however far off its end
	Operators []registry.Operator
	Sources   []registry.Certificate
	Next      string
}

func (c *Console) expiries(v *visit) error {
	ctx := v.r.Context()
	days, err := strconv.Atoi(cmp.Or(v.Typed("days"), "30"))
	if err != nil || days < 1 || days > 366 {
		return refusal(http.StatusBadRequest, "give from 1 to 366 days")
	}
	after, err := optional(v.Typed("after"), warrant.ParseSerial)
	if err != nil {
		return err
	}
	within := time.Duration(days) * 24 * time.Hour
	sources, err := c.ca.Expiring(ctx, within, after)
	if err != nil {
		return err
	}
	list := expiryList{Days: days, Operators: []registry.Operator{v.Operator}}
	var last registry.Certificate
	if list.Sources, last = firstRows(sources); last.Subject != "" {
		list.Next = last.Serial.String()
	}

	if v.may(apiOperators) {
		if list.Operators, err = c.ca.Operators(ctx); err != nil {
			return err
		}
	}
	list.Operators = slices.DeleteFunc(list.Operators, func(o registry.Operator) bool {
		left := time.Until(o.ValidUntil)
		return !o.RevokedAt.IsZero() || left < 0 || left > within
	})
	list.Own = slices.DeleteFunc(c.ca.Health(ctx), func(f ca.Finding) bool { return f.Until.IsZero() })
	slices.SortStableFunc(list.Own, func(a, b ca.Finding) int { return a.Until.Compare(b.Until) })
	return show(v, "expiries", list)
}
