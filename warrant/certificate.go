package warrant

// A Certificate is the draft's warrant certificate: a signed call, and the
// credential that ties its signer to a root. Parsing one does not verify it.
type Certificate struct {
	Attestation Attestation
	Credential  *Credential
}

// A Result is the outcome for one item of a batch: a Certificate that was
// signed or found valid, or else Err.
type Result struct {
	Certificate *Certificate
	Err         error
}

// AppendJSON appends the certificate as one line of JSON, with no line end.
func (c *Certificate) AppendJSON(out []byte) []byte {
	o := object(c.Attestation.appendJSON(openObject(out).member("attestation")))
	if c.Credential != nil {
		o = c.Credential.appendMembers(o)
	}
	return o.close()
}

// MarshalJSON implements json.Marshaler.
func (c Certificate) MarshalJSON() ([]byte, error) { return c.AppendJSON(nil), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (c *Certificate) UnmarshalJSON(data []byte) error {
	*c = Certificate{}
	return decode(data, Limits{}, c.read)
}

func (c *Certificate) read(r reader) error {
	var parts credentialParts
	err := r.Object(func(name []byte) error {
		if string(name) == "attestation" {
			return c.Attestation.read(r)
		}
		return parts.read(r, name)
	})
	if err = parts.check(c.checkPresent(err)); err == nil {
		c.Credential, err = newCredential(parts.source, parts.chain, Limits{})
	}
	return err
}

func (c *Certificate) checkPresent(err error) error {
	return require(err, need{"attestation", c.Attestation.Signature != nil})
}
