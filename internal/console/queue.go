package console

import (
	"cmp"

	"github.com/warrant-ca/wcad/registry"
)

type enrolmentList struct {
	States     []registry.State
	State      registry.State
	Enrolments []registry.Enrolment
	Next       string
}

// shownRows is the length of a page of an operators' list. It is below the
// CA's, so that a page shows whether another follows.
const shownRows = 100

// firstRows cuts a list to a page, and returns its last row if more follow.
func firstRows[T any](rows []T) (page []T, last T) {
	if len(rows) > shownRows {
		return rows[:shownRows], rows[shownRows-1]
	}
	return rows, last
}

func (c *Console) queue(v *visit) error {
	state := cmp.Or(registry.State(v.Typed("state")), registry.Pending)
	enrolments, err := c.ca.Enrolments(v.r.Context(), state, v.Typed("after"))
	if err != nil {
		return err
	}
	page, last := firstRows(enrolments)
	states := []registry.State{registry.Pending, registry.Approved, registry.Issued, registry.Rejected}
	return show(v, "queue", enrolmentList{states, state, page, last.ID})
}

func (c *Console) enrolment(v *visit) error {
	e, err := c.ca.Enrolment(v.r.Context(), v.r.PathValue("id"))
	if err != nil {
		return err
	}
	return show(v, "enrolment", e)
}

func (c *Console) approve(v *visit) error {
	e, err := c.ca.Approve(v.r.Context(), v.Operator, v.r.PathValue("id"), v.note("evidence"))
	return c.decided(v, e, err)
}

func (c *Console) reject(v *visit) error {
	e, err := c.ca.Reject(v.r.Context(), v.Operator, v.r.PathValue("id"), v.note("reason"))
	return c.decided(v, e, err)
}

func (c *Console) decided(v *visit, e registry.Enrolment, err error) error {
	if err != nil {
		return v.again(err, c.enrolment)
	}
	return v.redirect("/operator/enrolments/" + e.ID)
}
