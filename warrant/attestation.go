package warrant

import "unicode/utf8"

// A Call is one query and its response: the five things that a source signs.
type Call struct {
	Query     []byte
	Response  []byte
	Timestamp Timestamp // if not set, a Signer fills it in
	Nonce     []byte    // chosen by the agent
	AgentID   string
}

// ParseCall reads {query, response, nonce, agent_id[, timestamp]}.
func ParseCall(data []byte, limits Limits) (Call, error) {
	var c Call
	err := decode(data, limits, func(r reader) error {
		return c.checkPresent(r.Object(func(name []byte) error { return c.readMember(r, name) }))
	})
	return c, err
}

// Digest returns what the source signs.
func (c *Call) Digest() Digest {
	return Hash(c.Query, c.Response, []byte(c.Timestamp.text), c.Nonce, []byte(c.AgentID))
}

// check applies limits, which must have their defaults filled in.
func (c *Call) check(limits Limits) error {
	switch {
	case len(c.Query) > limits.MaxQuery:
		return TooLarge.because("the query has %d bytes; the limit is %d", len(c.Query), limits.MaxQuery)
	case len(c.Response) > limits.MaxResponse:
		return TooLarge.because("the response has %d bytes; the limit is %d", len(c.Response), limits.MaxResponse)
	case len(c.Nonce) > limits.MaxNonce:
		return TooLarge.because("the nonce has %d bytes; the limit is %d", len(c.Nonce), limits.MaxNonce)
	case len(c.AgentID) > maxAgentID:
		return TooLarge.because("agent_id has %d bytes; the limit is %d", len(c.AgentID), maxAgentID)
	case len(c.Nonce) < limits.MinNonce:
		return ShortNonce.because("the nonce has %d bytes and needs %d", len(c.Nonce), limits.MinNonce)
	case c.AgentID == "" || !utf8.ValidString(c.AgentID):
		return Malformed.because("agent_id is empty or not UTF-8")
	case c.Timestamp.IsZero():
		return Malformed.because("the timestamp is missing")
	}
	return nil
}

func (c *Call) readMember(r reader, name []byte) error {
	switch string(name) {
	case "query", "query_b64":
		return r.payload(&c.Query, name)
	case "response", "response_b64":
		return r.payload(&c.Response, name)
	case "timestamp":
		return r.timestamp(&c.Timestamp)
	case "nonce":
		return r.hex(&c.Nonce)
	case "agent_id":
		return r.text(&c.AgentID)
	}
	return r.Skip()
}

func (c *Call) checkPresent(err error) error {
	return require(err, need{"query", c.Query != nil}, need{"response", c.Response != nil},
		need{"nonce", c.Nonce != nil}, need{"agent_id", c.AgentID != ""})
}

// An Attestation is a Call signed by its source. The signature does not cover
// SourceID; the verifier holds it against the source's certificate.
type Attestation struct {
	Call
	SourceID  SourceID
	Signature []byte
	// BatchProof is set if Signature covers a tree of calls, and not this one alone.
	BatchProof *BatchProof
}

// MarshalJSON implements json.Marshaler.
func (a Attestation) MarshalJSON() ([]byte, error) { return a.appendJSON(nil), nil }

func (a *Attestation) appendJSON(out []byte) []byte {
	o := openObject(out).
		payload("query", a.Query).
		text("source_id", string(a.SourceID)).
		payload("response", a.Response).
		text("timestamp", a.Timestamp.text).
		hex("nonce", a.Nonce).
		text("agent_id", a.AgentID).
		base64("signature", a.Signature)
	if a.BatchProof != nil {
		o = a.BatchProof.appendJSON(o.member("batch_proof"))
	}
	return o.close()
}

// UnmarshalJSON implements json.Unmarshaler.
func (a *Attestation) UnmarshalJSON(data []byte) error {
	*a = Attestation{}
	return decode(data, Limits{}, a.read)
}

func (a *Attestation) read(r reader) error {
	err := r.Object(func(name []byte) error {
		switch string(name) {
		case "source_id":
			return readURN(r, &a.SourceID, sourcePrefix)
		case "signature":
			return r.base64(&a.Signature)
		case "batch_proof":
			if r.Null() {
				return nil
			}
			a.BatchProof = new(BatchProof)
			return a.BatchProof.read(r)
		}
		return a.readMember(r, name)
	})
	return require(a.checkPresent(err), need{"source_id", a.SourceID != ""},
		need{"timestamp", !a.Timestamp.IsZero()}, need{"signature", a.Signature != nil})
}
