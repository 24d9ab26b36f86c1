package card

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"time"

	"github.com/warrant-ca/wcad/internal/agentcert"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/warrant"
)

const maxSignatures = 16

// Trust says whose signature makes a card good. It comes from elsewhere than the
// card: a key or an address in the card is never used. Set Keys, or the other two.
type Trust struct {
	Keys []warrant.PublicKey
	// Roots and Identity, a SPIFFE id, are for a keyless card.
	Roots    []warrant.WCACertificate
	Identity string
}

// Verify returns the card if one of its signatures is by the trusted signer. It
// needs no network. If a signature covers the card only without its empty
// members, the Card is that stripped one.
func Verify(document []byte, trust Trust) (*Card, error) {
	if keyless := len(trust.Roots) > 0; keyless == (len(trust.Keys) > 0) || keyless != (trust.Identity != "") {
		return nil, errors.New("a card is verified either by keys, or by roots and an identity")
	}
	payload, listed, err := split(document)
	if err != nil {
		return nil, err
	}
	stripped, err := new(stripper).strip(payload, "", 0)
	if err != nil {
		return nil, err
	}
	signatures, err := readSignatures(listed)
	if err != nil {
		return nil, err
	}
	var first error
	for _, s := range signatures {
		c, err := s.verify(payload, trust)
		if errors.Is(err, jws.ErrSignature) && stripped != nil && !bytes.Equal(stripped, payload) {
			if c, err = s.verify(stripped, trust); err == nil {
				c.facts.Stripped = true
			}
		}
		if err == nil {
			c.document, err = join(c.document, listed)
			return c, err
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

func readSignatures(listed []byte) ([]signature, error) {
	elements, err := canon.Elements(listed)
	switch {
	case err != nil || len(elements) > maxSignatures:
		return nil, fmt.Errorf("signatures is not a list of at most %d", maxSignatures)
	case len(elements) == 0:
		return nil, errors.New("the card is not signed")
	}
	signatures := make([]signature, len(elements))
	for i, element := range elements {
		s := &signatures[i]
		o, err := canon.ParseObject(element)
		if err == nil {
			err = cmp.Or(canon.Need(o, "protected", &s.Protected), canon.Need(o, "signature", &s.Signature), canon.Get(o, "header", &s.Header))
		}
		if err != nil {
			return nil, fmt.Errorf("signature %d: %w", i+1, err)
		}
	}
	return signatures, nil
}

// verify returns a Card whose document still lacks the signatures.
func (s signature) verify(payload []byte, trust Trust) (_ *Card, err error) {
	var chain [][]byte
	keys := trust.Keys
	if len(keys) == 0 {
		if chain = s.chain(); chain == nil {
			return nil, errors.New("the card carries no certificate; verify it with its signer's key")
		}
		leaf, err := agentcert.Parse(chain[:1])
		if err != nil {
			return nil, err
		}
		key, err := warrant.NewPublicKey(leaf[0].PublicKey)
		if err != nil {
			return nil, err
		}
		keys = []warrant.PublicKey{key}
	}
	message, err := jws.Parse(s.Protected + "." + base64.RawURLEncoding.EncodeToString(payload) + "." + s.Signature)
	if err == nil {
		_, err = message.Verify(keys...)
	}
	if err != nil {
		return nil, err
	}
	c := &Card{document: payload}
	var params canon.Object
	if c.facts, params, err = read(payload); err != nil {
		return nil, fmt.Errorf("the card is signed, but malformed: %w", err)
	}
	c.hostKeys, _ = hostKeys(params) // with keys of other kinds, it names none that can check a receipt
	if chain != nil {
		c.facts.Identity = trust.Identity
		if c.facts.LoggedAt, err = s.certified(c.facts, chain, trust); err == nil {
			err = checkClaimedID(params, trust.Identity)
		}
	}
	return c, err
}

// chain returns the protected header's x5c, or nil.
func (s signature) chain() (chain [][]byte) {
	text, _ := base64.RawURLEncoding.DecodeString(s.Protected)
	header, err := canon.ParseObject(text)
	if err != nil || canon.Get(header, "x5c", &chain) != nil || len(chain) == 0 {
		return nil
	}
	return chain
}

// certified checks a keyless card's chain as of when the log held the card. A key
// that leaks after its certificate has ended can therefore sign no other. The log
// must have admitted the card under this very certificate, which it does only for
// one that the CA has logged, of a WCA not revoked. So a stolen WCA key makes no card.
func (s signature) certified(facts Facts, ders [][]byte, trust Trust) (logged time.Time, _ error) {
	if s.Header == nil || s.Header.Log == nil {
		return logged, errors.New("the card has no receipt from the log, so nothing shows when it was signed")
	}
	chain, err := agentcert.Parse(ders)
	if err != nil {
		return logged, err
	}
	statement, proof, err := s.Header.Log.Verify(trust.Roots, nil)
	if err != nil {
		return logged, fmt.Errorf("the card's receipt from the log: %w", err)
	}
	claims := statement.Claims()
	if statement.Verify(chain[0].PublicKey) != nil || claims.ContentType != StatementType || !bytes.Equal(statement.Payload(), facts.Statement()) {
		return logged, errors.New("the receipt from the log is for another card or signer")
	}
	id, err := agentcert.Verify(chain, trust.Roots, proof.IssuedAt)
	switch {
	case err != nil:
	case id != trust.Identity:
		err = fmt.Errorf("the card was signed by %s, not by %s", id, trust.Identity)
	case claims.Issuer != id || len(claims.Chain) == 0 || !claims.Chain[0].Equal(chain[0]):
		err = fmt.Errorf("the log took the card from %.200q, and not under the certificate that the card carries", claims.Issuer)
	}
	return proof.IssuedAt, err
}
