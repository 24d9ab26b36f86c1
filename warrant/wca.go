package warrant

import (
	"errors"
	"slices"

	"github.com/warrant-ca/wcad/internal/strictjson"
)

// A WCACertificate certifies a root or a Domain WCA. Parsing one does not verify it.
//
// A chain proof may also hold the short entries of the draft's example. They
// have only ID, Parent and Signature, and refer to one of [Config.Known].
type WCACertificate struct {
	ID         AuthorityID
	PublicKey  PublicKey
	Scope      Scope
	Anchor     Anchor
	Parent     AuthorityID // empty for a root
	ValidFrom  Timestamp
	ValidUntil Timestamp
	Signature  []byte // the parent's, of Digest; a root's own
}

// A Scope lists the domains for which a WCA may certify.
type Scope []Domain

// Contains reports whether every domain of inner lies within s.
func (s Scope) Contains(inner ...Domain) bool {
	return slices.Contains(s, AllDomains) ||
		!slices.ContainsFunc(inner, func(d Domain) bool { return !slices.Contains(s, d) })
}

// Digest returns what the parent signs.
func (c WCACertificate) Digest() Digest {
	return Hash([]byte(c.ID), c.PublicKey.DER(), c.Scope.appendJSON(nil), []byte(c.Anchor.canonical()),
		[]byte(c.Parent), []byte(c.ValidFrom.text), []byte(c.ValidUntil.text))
}

// Serial returns the serial of the certificate's X.509 twin.
func (c WCACertificate) Serial() Serial { return c.Digest().serial() }

// IssuesSources reports whether c may certify sources in the domain. A root
// may not, nor may a WCA whose scope has [AllDomains].
func (c WCACertificate) IssuesSources(domain Domain) bool {
	return c.Parent != "" && !slices.Contains(c.Scope, AllDomains) && slices.Contains(c.Scope, domain)
}

func (c WCACertificate) isShort() bool { return c.PublicKey.IsZero() }

func (c WCACertificate) clone() WCACertificate {
	c.Scope, c.Signature = slices.Clone(c.Scope), slices.Clone(c.Signature)
	return c
}

// MarshalJSON implements json.Marshaler.
func (c WCACertificate) MarshalJSON() ([]byte, error) { return c.appendJSON(nil), nil }

func (c WCACertificate) appendJSON(out []byte) []byte {
	o := openObject(out).text("wca_id", string(c.ID))
	if c.isShort() {
		return o.text("parent", string(c.Parent)).base64("signature", c.Signature).close()
	}
	o = o.base64("public_key", c.PublicKey.DER())
	o = c.Scope.appendJSON(o.member("domain_scope"))
	o = o.raw("trust_anchor", c.Anchor.canonical())
	if c.Parent == "" {
		o = o.raw("parent_wca", "null")
	}
	o = o.optional("parent_wca", string(c.Parent)).
		text("valid_from", c.ValidFrom.text).
		text("valid_until", c.ValidUntil.text)
	if c.Signature == nil {
		return o.raw("parent_signature", "null").close()
	}
	return o.base64("parent_signature", c.Signature).close()
}

// appendJSON appends the scope in RFC 8785's form.
func (s Scope) appendJSON(out []byte) []byte {
	return appendArray(out, s, func(d Domain, out []byte) []byte { return strictjson.AppendString(out, d) })
}

// UnmarshalJSON reads a whole certificate, not a short entry.
func (c *WCACertificate) UnmarshalJSON(data []byte) error {
	*c = WCACertificate{}
	return decode(data, Limits{}, func(r reader) error {
		err := c.read(r)
		return require(err, need{"public_key", !c.isShort()})
	})
}

func (c *WCACertificate) read(outer reader) error {
	raw, err := outer.Raw()
	if err != nil {
		return err
	}
	whole, err := c.readWhole(reader{outer.Fork(raw)})
	if whole {
		return err
	}
	*c = WCACertificate{}
	return c.readShort(reader{outer.Fork(raw)})
}

// readWhole reports false if the object has no key, as a short entry has none.
func (c *WCACertificate) readWhole(r reader) (bool, error) {
	var anchored bool
	err := r.Object(func(name []byte) error {
		switch string(name) {
		case "wca_id":
			return r.authority(&c.ID)
		case "public_key":
			return r.publicKey(&c.PublicKey)
		case "domain_scope":
			return c.Scope.read(r)
		case "trust_anchor":
			anchored = true
			return c.Anchor.read(r)
		case "parent_wca":
			if r.Null() {
				return nil
			}
			return r.authority(&c.Parent)
		case "valid_from":
			return r.timestamp(&c.ValidFrom)
		case "valid_until":
			return r.timestamp(&c.ValidUntil)
		case "parent_signature":
			if r.Null() {
				return nil
			}
			return r.base64(&c.Signature)
		}
		return r.Skip()
	})
	if err == nil && c.isShort() && c.Scope == nil {
		return false, nil
	}
	return true, require(err,
		need{"wca_id", c.ID != ""}, need{"public_key", !c.PublicKey.IsZero()},
		need{"domain_scope", c.Scope != nil}, need{"trust_anchor", anchored},
		need{"valid_from", !c.ValidFrom.IsZero()}, need{"valid_until", !c.ValidUntil.IsZero()},
		need{"parent_signature", c.Signature != nil || c.Parent == ""})
}

func (c *WCACertificate) readShort(r reader) error {
	err := r.Object(func(name []byte) error {
		switch string(name) {
		case "wca_id":
			return r.authority(&c.ID)
		case "parent":
			return r.authority(&c.Parent)
		case "signature":
			return r.base64(&c.Signature)
		}
		return r.Skip()
	})
	return require(err, need{"wca_id", c.ID != ""}, need{"public_key", c.Parent != "" && c.Signature != nil})
}

func (s *Scope) read(r reader) error {
	*s = Scope{}
	return r.Array(func() error {
		text, err := r.String()
		if err != nil {
			return err
		}
		if len(*s) == maxScopeLength {
			return TooLarge.because("a scope has at most %d domains", maxScopeLength)
		}
		if Domain(text) != AllDomains && !isURN(string(text), domainPrefix) {
			return errors.New("an entry is not of the form " + domainPrefix + "NAME")
		}
		*s = append(*s, Domain(text))
		return nil
	})
}
