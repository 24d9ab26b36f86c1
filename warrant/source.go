package warrant

import "errors"

// A SourceCertificate is a Domain WCA's statement that a key belongs to an
// audited source. Parsing one does not verify it.
type SourceCertificate struct {
	SourceID   SourceID
	PublicKey  PublicKey
	Domain     Domain
	Anchor     Anchor
	ValidFrom  Timestamp
	ValidUntil Timestamp
	Issuer     AuthorityID
	Revocation RevocationURIs
	Signature  []byte // the issuer's, of Digest
}

// RevocationURIs say where an issuer publishes status. The draft leaves them
// unsigned, so a verifier must not rely on them.
type RevocationURIs struct {
	CRL, OCSP string
}

// Digest returns what the issuer signs.
func (c SourceCertificate) Digest() Digest {
	return Hash([]byte(c.SourceID), c.PublicKey.DER(), []byte(c.Domain), []byte(c.Anchor.canonical()),
		[]byte(c.ValidFrom.text), []byte(c.ValidUntil.text))
}

// Serial returns the serial of the certificate's X.509 twin.
func (c SourceCertificate) Serial() Serial { return c.Digest().serial() }

// MarshalJSON implements json.Marshaler.
func (c SourceCertificate) MarshalJSON() ([]byte, error) { return c.appendJSON(nil), nil }

func (c SourceCertificate) appendJSON(out []byte) []byte {
	o := openObject(out).
		text("source_id", string(c.SourceID)).
		base64("public_key", c.PublicKey.DER()).
		text("domain", string(c.Domain)).
		raw("anchor", c.Anchor.canonical()).
		text("valid_from", c.ValidFrom.text).
		text("valid_until", c.ValidUntil.text).
		text("issuer_wca", string(c.Issuer))
	if c.Revocation != (RevocationURIs{}) {
		o = openObject(o.member("revocation")).
			optional("crl_uri", c.Revocation.CRL).
			optional("ocsp_uri", c.Revocation.OCSP).close()
	}
	return o.base64("issuer_signature", c.Signature).close()
}

// UnmarshalJSON implements json.Unmarshaler.
func (c *SourceCertificate) UnmarshalJSON(data []byte) error {
	*c = SourceCertificate{}
	return decode(data, Limits{}, c.read)
}

func (c *SourceCertificate) read(r reader) error {
	var anchored bool
	err := r.Object(func(name []byte) error {
		switch string(name) {
		case "source_id":
			return readURN(r, &c.SourceID, sourcePrefix)
		case "public_key":
			return r.publicKey(&c.PublicKey)
		case "domain":
			return readURN(r, &c.Domain, domainPrefix)
		case "anchor":
			anchored = true
			return c.Anchor.read(r)
		case "valid_from":
			return r.timestamp(&c.ValidFrom)
		case "valid_until":
			return r.timestamp(&c.ValidUntil)
		case "issuer_wca", "issuer_wca_id": // the draft's example has the second
			earlier := c.Issuer
			if err := r.authority(&c.Issuer); err != nil || earlier == "" || earlier == c.Issuer {
				return err
			}
			return errors.New("issuer_wca and issuer_wca_id differ")
		case "revocation":
			return c.Revocation.read(r)
		case "issuer_signature":
			return r.base64(&c.Signature)
		}
		return r.Skip()
	})
	return require(err,
		need{"source_id", c.SourceID != ""}, need{"public_key", !c.PublicKey.IsZero()},
		need{"domain", c.Domain != ""}, need{"anchor", anchored},
		need{"valid_from", !c.ValidFrom.IsZero()}, need{"valid_until", !c.ValidUntil.IsZero()},
		need{"issuer_wca", c.Issuer != ""}, need{"issuer_signature", c.Signature != nil})
}

func (u *RevocationURIs) read(r reader) error {
	if r.Null() {
		return nil
	}
	return r.Object(func(name []byte) error {
		switch {
		case r.Null():
			return nil
		case string(name) == "crl_uri":
			return r.text(&u.CRL)
		case string(name) == "ocsp_uri":
			return r.text(&u.OCSP)
		}
		return r.Skip()
	})
}
