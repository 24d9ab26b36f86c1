package scitt

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"mime"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/veraison/go-cose"
)

// MaxStatementSize bounds a statement with all that it carries. To vouch for
// something larger, sign its hash.
const MaxStatementSize = 1 << 20

const (
	maxChainLength      = 8
	maxAttachedReceipts = 16
)

// Claims are what a statement's protected header says about its payload.
type Claims struct {
	Issuer  string
	Subject string
	// ContentType is a media type. In a parsed statement it may also be a CoAP
	// content format in decimal, or empty.
	ContentType string
	// Chain, which is optional, starts with the certificate of the signing key.
	// It is carried as x5chain, and never validated as a path.
	Chain []*x509.Certificate
}

// A Statement is a well-formed Signed Statement. Nothing in it is to be
// believed until Verify succeeds.
type Statement struct {
	claims   Claims
	message  *cose.Sign1Message
	encoded  []byte
	hash     [32]byte
	receipts [][]byte
}

// Sign makes a statement with an Ed25519 or P-256 key. The statement names the
// key by claims.Chain or, without one, by the key's thumbprint.
func Sign(key crypto.Signer, claims Claims, payload []byte) (*Statement, error) {
	header, err := claims.header(key.Public())
	if err != nil {
		return nil, err
	}
	if len(payload) > MaxStatementSize {
		return nil, TooLarge.because("the payload is larger than the limit of %d bytes; sign its hash instead", MaxStatementSize)
	}
	// A nil payload would mean a detached one.
	message := &cose.Sign1Message{Headers: cose.Headers{Protected: header}, Payload: append([]byte{}, payload...)}
	if err := signMessage(message, key); err != nil {
		return nil, fmt.Errorf("signing the statement: %w", err)
	}
	statement, err := statementOf(message)
	if err != nil {
		return nil, err
	}
	// A faulty signature can give its key away, so none leaves unchecked.
	if err := statement.Verify(key.Public()); err != nil {
		return nil, errors.New("the key made a signature that does not verify")
	}
	return statement, nil
}

func (c Claims) header(key crypto.PublicKey) (cose.ProtectedHeader, error) {
	if c.Issuer == "" || c.Subject == "" || !utf8.ValidString(c.Issuer) || !utf8.ValidString(c.Subject) {
		return nil, errors.New("a statement needs an issuer and a subject, in UTF-8")
	}
	if _, _, err := mime.ParseMediaType(c.ContentType); err != nil || strings.Count(c.ContentType, "/") != 1 {
		return nil, fmt.Errorf("the content type %q is not a media type such as application/json", c.ContentType)
	}
	described, err := newCOSEKey(key)
	if err != nil {
		return nil, err
	}
	header := cose.ProtectedHeader{
		cose.HeaderLabelContentType: c.ContentType,
		cose.HeaderLabelCWTClaims:   cose.CWTClaims{cose.CWTClaimIssuer: c.Issuer, cose.CWTClaimSubject: c.Subject},
	}
	switch {
	case len(c.Chain) == 0:
		header[cose.HeaderLabelKeyID] = described.ID
	case !sameKey(key, c.Chain[0].PublicKey):
		return nil, errors.New("the chain's first certificate is not for the signing key")
	case len(c.Chain) == 1: // RFC 9360, section 2: one certificate goes without an array
		header[cose.HeaderLabelX5Chain] = c.Chain[0].Raw
	default:
		chain := make([][]byte, len(c.Chain))
		for i, certificate := range c.Chain {
			chain[i] = certificate.Raw
		}
		header[cose.HeaderLabelX5Chain] = chain
	}
	return header, nil
}

func statementOf(message *cose.Sign1Message) (*Statement, error) {
	data, err := message.MarshalCBOR()
	if err != nil {
		return nil, err
	}
	return ParseStatement(data)
}

// ParseStatement reads a Signed Statement, with or without receipts attached.
// Its errors wrap a Reason. It takes a statement that names no subject or key,
// since some logs have registered such.
func ParseStatement(data []byte) (*Statement, error) {
	message, parts, err := decodeSign1("statement", data, MaxStatementSize)
	if err != nil {
		return nil, err
	}
	err = checkCritical("statement", message.Headers.Protected, cose.HeaderLabelAlgorithm,
		cose.HeaderLabelContentType, cose.HeaderLabelKeyID, cose.HeaderLabelCWTClaims, cose.HeaderLabelX5Chain)
	if err != nil {
		return nil, err
	}
	s := &Statement{message: message, encoded: bytes.Clone(data)}
	if s.claims, err = parseClaims(message.Headers.Protected); err == nil {
		s.receipts, err = byteStrings(message.Headers.Unprotected, labelReceipts, "the list of receipts", maxAttachedReceipts)
	}
	if err != nil {
		return nil, Malformed.because("the statement is malformed: %v", err)
	}
	parts.Unprotected = []byte{0xa0} // the empty map
	logged, err := parts.encode()
	if err != nil {
		return nil, err
	}
	s.hash = sha256.Sum256(logged)
	return s, nil
}

func parseClaims(header cose.ProtectedHeader) (c Claims, err error) {
	cwt, err := optional[cborMap](header, cose.HeaderLabelCWTClaims, "the CWT claims header")
	if err != nil {
		return c, err
	}
	if c.Issuer, err = optional[string](cwt, cose.CWTClaimIssuer, "iss"); err != nil {
		return c, err
	}
	if c.Issuer == "" {
		return c, errors.New("its protected header names no issuer (iss, under label 15)")
	}
	if c.Subject, err = optional[string](cwt, cose.CWTClaimSubject, "sub"); err != nil {
		return c, err
	}
	switch contentType := header[cose.HeaderLabelContentType].(type) { // go-cose has refused other types
	case string:
		c.ContentType = contentType
	case int64:
		c.ContentType = strconv.FormatInt(contentType, 10)
	}
	c.Chain, err = parseChain(header)
	return c, err
}

func parseChain(header cose.ProtectedHeader) (chain []*x509.Certificate, err error) {
	var encoded [][]byte
	if one, ok := header[cose.HeaderLabelX5Chain].([]byte); ok {
		encoded = [][]byte{one}
	} else if encoded, err = byteStrings(header, cose.HeaderLabelX5Chain, "x5chain", maxChainLength); err != nil {
		return nil, err
	}
	for _, der := range encoded {
		certificate, err := x509.ParseCertificate(der)
		if err != nil {
			return nil, fmt.Errorf("x5chain: %w", err)
		}
		chain = append(chain, certificate)
	}
	return chain, nil
}

// Claims returns what the protected header says.
func (s *Statement) Claims() Claims { return s.claims }

// Payload returns the payload, or nil if it is detached. It must not be changed.
func (s *Statement) Payload() []byte { return s.message.Payload }

// Bytes returns the statement's encoding. It must not be changed.
func (s *Statement) Bytes() []byte { return s.encoded }

// Hash returns the data of the statement's leaf, which in hex is its entry's
// id: SHA-256 of the statement with its unprotected header emptied.
func (s *Statement) Hash() [32]byte { return s.hash }

// Verify checks that one of the issuer's keys signed the statement. If the
// statement has a chain, that must start with the same key.
func (s *Statement) Verify(issuerKeys ...crypto.PublicKey) error {
	if s.message.Payload == nil {
		return DetachedPayload.because("the statement's payload is detached, so its signature cannot be checked")
	}
	for _, key := range issuerKeys {
		signed, err := signedBy("statement", s.message, key)
		switch {
		case err != nil:
			return err
		case !signed:
		case len(s.claims.Chain) > 0 && !sameKey(key, s.claims.Chain[0].PublicKey):
			return BadStatementSignature.because("the statement's x5chain is for another key than the one that signed it")
		default:
			return nil
		}
	}
	return BadStatementSignature.because("the statement's signature does not verify under the issuer's key")
}

// Attach returns the statement with one more receipt in its unprotected header:
// a Transparent Statement. Its signature and its Hash stay the same.
func (s *Statement) Attach(receipt *Receipt) (*Statement, error) {
	if slices.ContainsFunc(s.receipts, func(r []byte) bool { return bytes.Equal(r, receipt.encoded) }) {
		return s, nil
	}
	unprotected := cose.UnprotectedHeader{}
	maps.Copy(unprotected, s.message.Headers.Unprotected)
	unprotected[labelReceipts] = append(slices.Clone(s.receipts), receipt.encoded)
	message := *s.message
	message.Headers.Unprotected, message.Headers.RawUnprotected = unprotected, nil
	return statementOf(&message)
}

// VerifyAttached is Receipt.Verify on the first attached receipt that passes
// it. The others may be from other logs, and of kinds that are unsupported.
func (s *Statement) VerifyAttached(logKeys ...crypto.PublicKey) (*Proof, error) {
	failure := NoReceipt.because("the statement carries no receipt")
	for _, encoded := range s.receipts {
		receipt, err := ParseReceipt(encoded)
		if err == nil {
			var proof *Proof
			if proof, err = receipt.Verify(s, logKeys...); err == nil {
				return proof, nil
			}
		}
		// A receipt that was judged says more than one that could not be.
		if !errors.Is(failure, BadReceipt) {
			failure = err
		}
	}
	return nil, failure
}
