package warrant

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"slices"
)

// A Credential is a source's certificate with its chain proof: the content of
// cert.json, and the part of a warrant certificate that does not change from
// call to call. It is immutable, so that what is learnt about it can be kept.
// Holding one does not mean that it was verified.
type Credential struct {
	source SourceCertificate
	chain  []WCACertificate

	sourceJSON, chainJSON string // as received, less white space
	fingerprint           Digest // of the two texts

	canonical *canonicalHashes // worked out when it is first logged
}

// NewCredential joins a source's certificate with its chain, issuer first.
func NewCredential(source SourceCertificate, chain []WCACertificate) (*Credential, error) {
	return newCredential(source.appendJSON(nil), appendArray(nil, chain, WCACertificate.appendJSON), Limits{})
}

// ParseCredential reads {"source_certificate": …, "chain_proof": […]}.
func ParseCredential(data []byte) (*Credential, error) {
	var parts credentialParts
	err := decode(data, Limits{}, func(r reader) error {
		return parts.check(r.Object(func(name []byte) error { return parts.read(r, name) }))
	})
	if err != nil {
		return nil, err
	}
	return newCredential(parts.source, parts.chain, Limits{})
}

// credentialParts collects the text of a credential's two members.
type credentialParts struct{ source, chain []byte }

// read consumes a member's value, and keeps it if it is one of the two.
func (p *credentialParts) read(r reader, name []byte) error {
	raw, err := r.Raw()
	switch string(name) {
	case "source_certificate":
		p.source = raw
	case "chain_proof":
		p.chain = raw
	}
	return err
}

func (p *credentialParts) check(err error) error {
	return require(err, need{"source_certificate", p.source != nil}, need{"chain_proof", p.chain != nil})
}

func newCredential(sourceJSON, chainJSON []byte, limits Limits) (*Credential, error) {
	if len(sourceJSON)+len(chainJSON) > maxCredentialSize {
		return nil, TooLarge.because("the certificates take more than %d bytes", maxCredentialSize)
	}
	c := new(Credential)
	if err := decode(sourceJSON, limits, within("source_certificate", c.source.read)); err != nil {
		return nil, err
	}
	if err := decode(chainJSON, limits, within("chain_proof", c.readChain)); err != nil {
		return nil, err
	}
	c.sourceJSON, c.chainJSON = compact(sourceJSON), compact(chainJSON)
	c.fingerprint = sha256.Sum256([]byte(c.sourceJSON + c.chainJSON))
	c.canonical = new(canonicalHashes)
	return c, nil
}

// size is the length of the credential's text.
func (c *Credential) size() int { return len(c.sourceJSON) + len(c.chainJSON) }

func (c *Credential) readChain(r reader) error {
	return r.Array(func() error {
		var entry WCACertificate
		if err := entry.read(r); err != nil {
			return err
		}
		trailingRoot := len(c.chain) == maxChainLength && entry.Parent == ""
		if len(c.chain) >= maxChainLength && !trailingRoot {
			return TooLarge.because("more than %d WCAs", maxChainLength)
		}
		c.chain = append(c.chain, entry)
		return nil
	})
}

// compact removes the white space from JSON that has been checked.
func compact(valid []byte) string {
	var out bytes.Buffer
	if json.Compact(&out, valid) != nil {
		return string(valid)
	}
	return out.String()
}

// Source returns the source's certificate.
func (c *Credential) Source() SourceCertificate {
	source := c.source
	source.Signature = slices.Clone(source.Signature)
	return source
}

// ChainProof returns the WCA certificates, the source's issuer first.
func (c *Credential) ChainProof() []WCACertificate { return cloneAll(c.chain) }

func cloneAll(certificates []WCACertificate) []WCACertificate {
	clones := make([]WCACertificate, len(certificates))
	for i, c := range certificates {
		clones[i] = c.clone()
	}
	return clones
}

// MarshalJSON implements json.Marshaler.
func (c *Credential) MarshalJSON() ([]byte, error) {
	return c.appendMembers(openObject(nil)).close(), nil
}

func (c *Credential) appendMembers(o object) object {
	return o.raw("source_certificate", c.sourceJSON).raw("chain_proof", c.chainJSON)
}

// UnmarshalJSON implements json.Unmarshaler. Use it only on a new Credential.
func (c *Credential) UnmarshalJSON(data []byte) error {
	parsed, err := ParseCredential(data)
	if err == nil {
		*c = *parsed
	}
	return err
}
