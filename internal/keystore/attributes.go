package keystore

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/pkcs11"
)

// Attributes say how a private key is protected, as its keystore reports it.
// The names are those of PKCS#11.
type Attributes struct {
	Private          bool `json:"private"` // usable only after a login
	Sensitive        bool `json:"sensitive"`
	AlwaysSensitive  bool `json:"always_sensitive"`
	Extractable      bool `json:"extractable"`
	NeverExtractable bool `json:"never_extractable"`
	Local            bool `json:"local"` // generated where it is held

	Sign        bool `json:"sign"`
	SignRecover bool `json:"sign_recover"`
	Decrypt     bool `json:"decrypt"`
	Unwrap      bool `json:"unwrap"`
	Derive      bool `json:"derive"`
}

// Unfit says in words each way in which the key falls short of a CA's online
// key, which only signs and has never been readable. It is empty for a fit key.
func (a Attributes) Unfit() []string {
	var faults []string
	add := func(bad bool, fault string) {
		if bad {
			faults = append(faults, fault)
		}
	}
	add(!a.Private, "is usable without a login")
	add(!a.Sensitive, "is not sensitive")
	add(a.Sensitive && !a.AlwaysSensitive, "has not always been sensitive")
	add(a.Extractable, "is extractable")
	add(!a.Extractable && !a.NeverExtractable, "was once extractable")
	add(!a.Local, "was generated elsewhere")
	add(!a.Sign, "cannot sign")
	add(a.SignRecover, "can sign with recovery")
	add(a.Decrypt, "can decrypt")
	add(a.Unwrap, "can unwrap keys")
	add(a.Derive, "can derive keys")
	return faults
}

// CheckCA returns what Unfit finds as one error, or nil.
func (a Attributes) CheckCA() error {
	if faults := a.Unfit(); len(faults) > 0 {
		return fmt.Errorf("the key is unfit for a CA: it %s; have wcad generate a new one", strings.Join(faults, ", "))
	}
	return nil
}

// ReadAttributes reads the attributes of a private key object.
func ReadAttributes(lib *pkcs11.Ctx, session pkcs11.SessionHandle, key pkcs11.ObjectHandle) (Attributes, error) {
	return readAttributes(func(kind uint) (*pkcs11.Attribute, error) {
		values, err := lib.GetAttributeValue(session, key, []*pkcs11.Attribute{pkcs11.NewAttribute(kind, nil)})
		if err != nil {
			return nil, err
		}
		return values[0], nil
	})
}

// readAttributes asks for one attribute at a time, because some tokens do not
// know the usages that make no sense for an EC key.
func readAttributes(get func(kind uint) (*pkcs11.Attribute, error)) (Attributes, error) {
	var a Attributes
	for _, field := range []struct {
		kind     uint
		value    *bool
		optional bool
	}{
		{pkcs11.CKA_PRIVATE, &a.Private, false},
		{pkcs11.CKA_SENSITIVE, &a.Sensitive, false},
		{pkcs11.CKA_ALWAYS_SENSITIVE, &a.AlwaysSensitive, false},
		{pkcs11.CKA_EXTRACTABLE, &a.Extractable, false},
		{pkcs11.CKA_NEVER_EXTRACTABLE, &a.NeverExtractable, false},
		{pkcs11.CKA_LOCAL, &a.Local, false},
		{pkcs11.CKA_SIGN, &a.Sign, false},
		{pkcs11.CKA_SIGN_RECOVER, &a.SignRecover, true},
		{pkcs11.CKA_DECRYPT, &a.Decrypt, true},
		{pkcs11.CKA_UNWRAP, &a.Unwrap, true},
		{pkcs11.CKA_DERIVE, &a.Derive, true},
	} {
		attr, err := get(field.kind)
		switch {
		case field.optional && errors.Is(err, pkcs11.Error(pkcs11.CKR_ATTRIBUTE_TYPE_INVALID)):
		case err != nil:
			return Attributes{}, fmt.Errorf("reading key attribute %#x: %w", field.kind, err)
		case len(attr.Value) != 1:
			return Attributes{}, fmt.Errorf("the token gave no truth value for key attribute %#x", field.kind)
		default:
			*field.value = attr.Value[0] != 0
		}
	}
	return a, nil
}

// p256Params is CKA_EC_PARAMS for P-256: the DER of its object identifier.
const p256Params = "\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"

// keyTemplates returns the templates of a P-256 signing key. They leave nothing
// to the token, whose defaults may be a readable key that can do anything.
func keyTemplates(label string, id []byte) (public, private []*pkcs11.Attribute) {
	common := []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_KEY_TYPE, pkcs11.CKK_EC),
		pkcs11.NewAttribute(pkcs11.CKA_LABEL, label),
		pkcs11.NewAttribute(pkcs11.CKA_ID, id),
		pkcs11.NewAttribute(pkcs11.CKA_TOKEN, true),
		pkcs11.NewAttribute(pkcs11.CKA_DERIVE, false),
	}
	public = slices.Concat(common, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PUBLIC_KEY),
		pkcs11.NewAttribute(pkcs11.CKA_EC_PARAMS, p256Params),
		pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, false),
		pkcs11.NewAttribute(pkcs11.CKA_VERIFY, true),
		pkcs11.NewAttribute(pkcs11.CKA_VERIFY_RECOVER, false),
		pkcs11.NewAttribute(pkcs11.CKA_ENCRYPT, false),
		pkcs11.NewAttribute(pkcs11.CKA_WRAP, false),
	})
	private = slices.Concat(common, []*pkcs11.Attribute{
		pkcs11.NewAttribute(pkcs11.CKA_CLASS, pkcs11.CKO_PRIVATE_KEY),
		pkcs11.NewAttribute(pkcs11.CKA_PRIVATE, true),
		pkcs11.NewAttribute(pkcs11.CKA_SENSITIVE, true),
		pkcs11.NewAttribute(pkcs11.CKA_EXTRACTABLE, false),
		pkcs11.NewAttribute(pkcs11.CKA_SIGN, true),
		pkcs11.NewAttribute(pkcs11.CKA_SIGN_RECOVER, false),
		pkcs11.NewAttribute(pkcs11.CKA_DECRYPT, false),
		pkcs11.NewAttribute(pkcs11.CKA_UNWRAP, false),
	})
	return public, private
}
