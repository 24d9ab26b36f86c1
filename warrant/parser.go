package warrant

import "bytes"

// A parser reads warrant certificates, and each distinct credential only once.
// Most of a warrant's text is its credential. What a parser remembers never
// changes a result: it recalls only the very bytes that it has accepted.
type parser struct {
	limits Limits
	// byEnding is keyed by all that follows a leading attestation, so that the
	// usual document is not even scanned to its end.
	byEnding memo[Credential]
	// byMembers is keyed by a hash of the two members, wherever they stand.
	byMembers memo[Credential]
	// byLogEnding is byEnding for the warrant inside a log entry.
	byLogEnding memo[Credential]
}

func (p *parser) parse(document []byte) (*Certificate, error) {
	if limit := p.limits.MaxDocument(); len(document) > limit {
		return nil, TooLarge.because("the warrant takes more than %d bytes", limit)
	}
	c := new(Certificate)
	var ending []byte
	err := decode(document, p.limits, func(r reader) error {
		var parts credentialParts
		leading := true
		err := r.Object(func(name []byte) error {
			if string(name) != "attestation" {
				leading = false
				return parts.read(r, name)
			}
			if err := c.Attestation.read(r); err != nil || !leading {
				return err
			}
			if c.Credential = p.byEnding.get(r.Rest()); c.Credential != nil {
				r.Advance(bytes.LastIndexByte(r.Rest(), '}'))
			} else {
				ending = r.Rest()
			}
			return nil
		})
		if err != nil || c.Credential != nil {
			return err
		}
		if err = parts.check(c.checkPresent(nil)); err == nil {
			c.Credential, err = p.credential(parts)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if ending != nil {
		p.byEnding.add(ending, c.Credential, len(ending))
	}
	return c, nil
}

func (p *parser) credential(parts credentialParts) (*Credential, error) {
	key := Hash(parts.source, parts.chain)
	if c := p.byMembers.get(key[:]); c != nil {
		return c, nil
	}
	c, err := newCredential(parts.source, parts.chain, p.limits)
	if err == nil {
		p.byMembers.add(key[:], c, c.size())
	}
	return c, err
}
