package warrant

import (
	"strings"

	"github.com/gowebpki/jcs"
)

// An Anchor is the institutional basis of a source's or a WCA's authority.
type Anchor struct {
	Organization string
	Basis        string
	AuditDate    string // sources only
	AuditID      string // sources only

	// An issuer signs the anchor whole, so members that we do not know must
	// survive parsing. received is the canonical form of what was read, and
	// stands for as long as the fields above still encode to known.
	received, known string
}

// canonical returns the anchor's RFC 8785 form.
func (a Anchor) canonical() string {
	clean := func(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }
	o := openObject(nil).
		optional("audit_date", clean(a.AuditDate)).
		optional("audit_id", clean(a.AuditID)).
		optional("basis", clean(a.Basis)).
		optional("organization", clean(a.Organization))
	known := string(o.close())
	if known == a.known {
		return a.received
	}
	return known
}

func (a *Anchor) read(outer reader) error {
	raw, err := outer.Raw()
	if err != nil {
		return err
	}
	r := reader{outer.Fork(raw)}
	err = r.Object(func(name []byte) error {
		switch string(name) {
		case "organization":
			return r.text(&a.Organization)
		case "basis":
			return r.text(&a.Basis)
		case "audit_date":
			return r.text(&a.AuditDate)
		case "audit_id":
			return r.text(&a.AuditID)
		}
		return r.Skip()
	})
	if err != nil {
		return err
	}
	received, err := jcs.Transform(raw)
	if known := a.canonical(); known != string(received) {
		a.received, a.known = string(received), known
	}
	return err
}

// MarshalJSON returns the anchor in canonical form (RFC 8785).
func (a Anchor) MarshalJSON() ([]byte, error) { return []byte(a.canonical()), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (a *Anchor) UnmarshalJSON(data []byte) error {
	*a = Anchor{}
	return decode(data, Limits{}, a.read)
}
