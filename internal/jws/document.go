package jws

import (
	"crypto"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
	"github.com/gowebpki/jcs"

	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	documentType  = "wcad-apae-document-v1+json"
	maxSignatures = 8
)

// A Document is a JSON object that stays readable when signed. Its member
// "signatures" lists detached JWSs over the RFC 8785 form of the other members.
type Document struct {
	Content    []byte // what is signed
	members    map[string]json.RawMessage
	signatures []string
}

// ParseDocument reads a document, signed or not.
func ParseDocument(data []byte) (*Document, error) {
	d := new(Document)
	if err := strictjson.Unmarshal(data, &d.members); err != nil {
		return nil, fmt.Errorf("it is not a JSON object: %w", err)
	}
	if raw, ok := d.members["signatures"]; ok && (json.Unmarshal(raw, &d.signatures) != nil || len(d.signatures) > maxSignatures) {
		return nil, fmt.Errorf("signatures must list at most %d strings", maxSignatures)
	}
	if delete(d.members, "signatures"); len(d.members) == 0 {
		return nil, errors.New("it is empty")
	}
	content, err := json.Marshal(d.members)
	if err == nil {
		d.Content, err = jcs.Transform(content)
	}
	return d, err
}

// Has reports whether the document has a member.
func (d *Document) Has(name string) bool { return d.members[name] != nil }

// SignedBy reports whether one of keys signed the document as it now is.
func (d *Document) SignedBy(keys ...warrant.PublicKey) bool {
	return slices.ContainsFunc(d.signatures, func(signature string) bool {
		parsed, err := jose.ParseDetached(signature, d.Content, algorithms())
		if err == nil {
			err = checkType(parsed, []string{documentType})
		}
		if err == nil {
			_, err = Message{parsed}.Verify(keys...)
		}
		return err == nil
	})
}

// Sign returns the document with key's signature, in place of any that key made before.
func (d *Document) Sign(key crypto.Signer) ([]byte, error) {
	s, err := NewSigner(key, documentType)
	if err != nil {
		return nil, err
	}
	compact, err := s.Sign(d.Content)
	if err != nil {
		return nil, err
	}
	signature := s.header + "." + compact[strings.LastIndex(compact, "."):] // without the payload
	others := slices.DeleteFunc(slices.Clone(d.signatures), func(old string) bool {
		parsed, err := jose.ParseDetached(old, d.Content, algorithms())
		return err != nil || parsed.Signatures[0].Protected.KeyID == s.Key.ID()
	})
	list, err := json.Marshal(append(others, signature))
	if err != nil {
		return nil, err
	}
	whole := json.RawMessage(fmt.Sprintf(`%s,"signatures":%s}`, d.Content[:len(d.Content)-1], list))
	text, err := json.MarshalIndent(whole, "", "  ")
	return append(text, '\n'), err
}
