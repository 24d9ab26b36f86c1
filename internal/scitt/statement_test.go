package scitt_test

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"io"
	"math/big"
	"reflect"
	"slices"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"pgregory.net/rapid"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
)

func TestSignedStatementReadsBackAndVerifiesOnlyUnderItsKey(t *testing.T) {
	keys := []crypto.Signer{edKey(1), edKey(2), NewKey(), NewKey()}
	rapid.Check(t, func(t *rapid.T) {
		signer := rapid.IntRange(0, len(keys)-1).Draw(t, "signer")
		want := scitt.Claims{Issuer: rapid.StringN(1, 80, -1).Draw(t, "iss"), Subject: rapid.StringN(1, 80, -1).Draw(t, "sub"), ContentType: "a/b"}
		payload := rapid.SliceOfN(rapid.Byte(), 0, 300).Draw(t, "payload")
		data := Must(scitt.Sign(keys[signer], want, payload)).Bytes()
		s := Must(scitt.ParseStatement(data))
		if !reflect.DeepEqual(s.Claims(), want) || !bytes.Equal(s.Payload(), payload) || s.Hash() != sha256.Sum256(data) {
			t.Fatalf("read back %+v, %x, %x", s.Claims(), s.Payload(), s.Hash())
		}
		for i, key := range keys {
			if err := s.Verify(key.Public()); (err == nil) != (i == signer) {
				t.Fatalf("under key %d: %v", i, err)
			}
		}
	})
}

func TestStatementHasTheStandardBytes(t *testing.T) {
	key := NewKey().(*ecdsa.PrivateKey)
	m := split(Must(scitt.Sign(key, claims(), []byte("head"))).Bytes())
	var protected struct {
		Algorithm   int            `cbor:"1,keyasint"`
		ContentType string         `cbor:"3,keyasint"`
		KeyID       []byte         `cbor:"4,keyasint"`
		Claims      map[int]string `cbor:"15,keyasint"`
	}
	Check(t, cbor.Unmarshal(m.Protected, &protected))
	if protected.Algorithm != -7 || protected.ContentType != "text/plain" || !bytes.Equal(protected.KeyID, thumbprint(&key.PublicKey)) ||
		protected.Claims[1] != issuerName || protected.Claims[2] != "log-head" || len(m.Unprotected) != 0 {
		t.Errorf("headers are %+v and %v", protected, m.Unprotected)
	}
	digest := sha256.Sum256(m.toBeSigned())
	if !ecdsa.Verify(&key.PublicKey, digest[:], new(big.Int).SetBytes(m.Signature[:32]), new(big.Int).SetBytes(m.Signature[32:])) {
		t.Error("crypto/ecdsa refuses the signature")
	}
}

// thumbprint spells out RFC 9679's encoding of a P-256 key.
func thumbprint(key *ecdsa.PublicKey) []byte {
	point := Must(key.Bytes())
	sum := sha256.Sum256(slices.Concat([]byte("\xa4\x01\x02\x20\x01\x21\x58\x20"), point[1:33], []byte("\x22\x58\x20"), point[33:]))
	return sum[:]
}

func TestNoChangedByteOfAStatementVerifies(t *testing.T) {
	good := statement("head").Bytes()
	rapid.Check(t, func(t *rapid.T) {
		data := bytes.Clone(good)
		data[rapid.IntRange(0, len(data)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "mask")
		if s, err := scitt.ParseStatement(data); err == nil && s.Verify(issuerKey().Public()) == nil {
			t.Fatalf("accepted %x", data)
		}
	})
}

func TestBadStatementsAreRefusedWithAReason(t *testing.T) {
	with := func(label int, value any) []byte { return handMade(func(h header) { h[label] = value }).bytes() }
	edited := func(edit func(*sign1)) []byte {
		m := handMade(func(header) {})
		edit(&m)
		return m.bytes()
	}
	good := edited(func(*sign1) {})
	Check(t, Must(scitt.ParseStatement(good)).Verify(issuerKey().Public()))

	for name, c := range map[string]struct {
		data []byte
		want scitt.Reason
	}{
		"empty":                {nil, scitt.Malformed},
		"untagged":             {good[1:], scitt.Malformed},
		"cut short":            {good[:len(good)-1], scitt.Malformed},
		"trailing byte":        {append(bytes.Clone(good), '\n'), scitt.Malformed},
		"padded length":        {bytes.Replace(good, []byte("\x47payload"), []byte("\x58\x07payload"), 1), scitt.Malformed},
		"indefinite length":    {bytes.Replace(good, []byte("\x47payload"), []byte("\x5f\x47payload\xff"), 1), scitt.Malformed},
		"repeated label":       {edited(func(m *sign1) { m.Protected[0]++; m.Protected = append(m.Protected, 0x01, 0x27) }), scitt.Malformed},
		"no claims":            {handMade(func(h header) { delete(h, 15) }).bytes(), scitt.Malformed},
		"iss is bytes":         {with(15, header{1: []byte(issuerName)}), scitt.Malformed},
		"iss under a text key": {with(15, map[string]string{"1": issuerName}), scitt.Malformed},
		"sub is a number":      {with(15, header{1: issuerName, 2: 7}), scitt.Malformed},
		"x5chain is no DER":    {with(33, []byte("certificate")), scitt.Malformed},
		"x5chain is empty":     {with(33, []any{}), scitt.Malformed},
		"receipts are text":    {edited(func(m *sign1) { m.Unprotected[394] = []string{"receipt"} }), scitt.Malformed},
		"too many receipts":    {edited(func(m *sign1) { m.Unprotected[394] = slices.Repeat([][]byte{{1}}, 17) }), scitt.Malformed},
		"huge header":          {with(99, make([]byte, 64<<10)), scitt.TooLarge},
		"huge payload":         {edited(func(m *sign1) { m.Payload = make([]byte, scitt.MaxStatementSize) }), scitt.TooLarge},
		"unknown critical":     {handMade(func(h header) { h[2], h[99] = []int{99}, true }).bytes(), scitt.UnsupportedHeader},
		"no algorithm":         {handMade(func(h header) { delete(h, 1) }).bytes(), scitt.UnsupportedAlgorithm},
		"HMAC":                 {with(1, 5), scitt.UnsupportedAlgorithm},
		"another algorithm":    {with(1, -7), scitt.BadStatementSignature},
		"another key's chain":  {with(33, certificate(NewKey()).Raw), scitt.BadStatementSignature},
		"detached payload":     {edited(func(m *sign1) { m.Payload = nil }), scitt.DetachedPayload},
	} {
		t.Run(name, func(t *testing.T) {
			s, err := scitt.ParseStatement(c.data)
			if err == nil {
				err = s.Verify(issuerKey().Public())
			}
			wantReason(t, err, c.want)
		})
	}
}

func certificate(key crypto.Signer) *x509.Certificate {
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	return Must(x509.ParseCertificate(Must(x509.CreateCertificate(rand.Reader, template, template, key.Public(), key))))
}

func TestStatementCarriesItsKeysChain(t *testing.T) {
	key, c := NewKey(), claims()
	chain := []*x509.Certificate{certificate(key), certificate(NewKey())}
	for _, c.Chain = range [][]*x509.Certificate{chain[:1], chain} {
		s := Must(scitt.ParseStatement(Must(scitt.Sign(key, c, nil)).Bytes()))
		if !slices.EqualFunc(s.Claims().Chain, c.Chain, (*x509.Certificate).Equal) {
			t.Errorf("a chain of %d read back as %v", len(c.Chain), s.Claims().Chain)
		}
		Check(t, s.Verify(key.Public()))
	}
	if _, err := scitt.Sign(NewKey(), c, nil); err == nil {
		t.Error("signed with a key that is not the chain's")
	}
}

// A remoteKey, like Vault's, must be told the hash. It can be made to sign wrongly.
type remoteKey struct {
	crypto.Signer
	faulty bool
	calls  int
}

func (k *remoteKey) Sign(random io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	if k.calls++; opts != crypto.SHA256 {
		return nil, errors.New("no hash was named")
	}
	if k.faulty {
		digest = make([]byte, len(digest))
	}
	return k.Signer.Sign(random, digest, opts)
}

func TestSignWithholdsAFaultySignature(t *testing.T) {
	for _, faulty := range []bool{false, true} {
		if _, err := scitt.Sign(&remoteKey{Signer: NewKey(), faulty: faulty}, claims(), nil); (err != nil) != faulty {
			t.Errorf("faulty is %t, and the error is %v", faulty, err)
		}
	}
}
