package translog

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// A Watch says which sources and domains a monitor reports on. The zero Watch takes all.
type Watch struct {
	Sources []warrant.SourceID
	Domains []warrant.Domain
}

// News is a leaf as a monitor reports it.
type News struct {
	Index   int64     `json:"index"`
	Time    time.Time `json:"time"`
	Event   string    `json:"event"` // issued, revoked or ceremony
	Subject string    `json:"subject"`
	Serial  string    `json:"serial,omitempty"`
	KeyID   string    `json:"key_id,omitempty"`
	Detail  string    `json:"detail"`
}

// News describes a leaf, and reports whether it concerns what is watched. A WCA
// concerns every source, since it could certify any id.
func (w Watch) News(index int64, leaf Leaf) (News, bool) {
	all := len(w.Sources) == 0 && len(w.Domains) == 0
	watched := func(subject string, domain warrant.Domain) bool {
		return all || slices.Contains(w.Sources, warrant.SourceID(subject)) || slices.Contains(w.Domains, domain)
	}
	switch {
	case leaf.Source != nil:
		c := leaf.Source.Certificate
		detail := fmt.Sprintf("%s, %s, by %s", c.Domain.Name(), c.Anchor.Organization, c.Issuer.Name())
		return News{index, leaf.Time, "issued", string(c.SourceID), c.Serial().String(), c.PublicKey.ID(), detail}, watched(string(c.SourceID), c.Domain)
	case leaf.WCA != nil:
		c := leaf.WCA.Authority.JSON
		detail := fmt.Sprintf("%s, by %s", c.Anchor.Organization, c.Parent.Name())
		inScope := slices.ContainsFunc(w.Domains, func(d warrant.Domain) bool { return c.Scope.Contains(d) })
		return News{index, leaf.Time, "issued", string(c.ID), c.Serial().String(), c.PublicKey.ID(), detail}, all || len(w.Sources) > 0 || inScope
	case leaf.Agent != nil:
		a := leaf.Agent
		return News{index, leaf.Time, "issued", a.SPIFFEID, a.Serial.String(), a.KeyID, "for a token of " + a.TokenIssuer}, all
	case leaf.TLS != nil:
		c := leaf.TLS
		detail := "TLS for " + strings.Join(c.Hosts, " ")
		return News{index, leaf.Time, "issued", string(c.SourceID), c.Serial.String(), c.KeyID, detail}, watched(string(c.SourceID), c.Domain)
	case leaf.Revocation != nil:
		r := leaf.Revocation
		detail := string(r.Reason)
		if pki.IsTLSSerial(r.Serial) { // or it would read as the end of the source's own certificate
			detail = "TLS, " + detail
		}
		return News{index, leaf.Time, "revoked", r.Subject, r.Serial.String(), "", detail}, r.Domain == "" || watched(r.Subject, r.Domain)
	case leaf.Transcript != nil:
		return News{index, leaf.Time, "ceremony", leaf.Transcript.Hash, "", "", leaf.Transcript.Kind}, all
	}
	return News{}, false
}
