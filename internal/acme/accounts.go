package acme

import (
	"context"
	"errors"
	"regexp"
	"slices"

	step "github.com/smallstep/certificates/acme"
	"go.step.sm/crypto/jose"

	"github.com/warrant-ca/wcad/internal/store"
)

const maxContacts = 8

var isContact = regexp.MustCompile(`^mailto:[!-~]{0,254}$`).MatchString

func (x *exchange) GetAccount(ctx context.Context, id string) (*step.Account, error) {
	if !isID(id) {
		return nil, step.ErrNotFound
	}
	account, err := x.ca.Reader().ACMEAccount(ctx, id)
	return x.authenticate(ctx, account, err)
}

func (x *exchange) GetAccountByKeyID(ctx context.Context, thumbprint string) (*step.Account, error) {
	account, err := x.ca.Reader().ACMEAccountOfKey(ctx, thumbprint)
	return x.authenticate(ctx, account, err)
}

// authenticate takes the outcome of looking up a request's account. smallstep
// checks the signature only later, and the nonce must not be spent without it.
func (x *exchange) authenticate(ctx context.Context, account store.ACMEAccount, err error) (*step.Account, error) {
	if errors.Is(err, store.ErrNotFound) || err == nil && account.JWK == "" {
		return nil, step.ErrNotFound
	}
	key := new(jose.JSONWebKey)
	if err == nil {
		err = key.UnmarshalJSON([]byte(account.JWK))
	}
	if err != nil {
		return nil, x.fail(step.ErrorServerInternalType, err)
	}
	jws, err := jose.ParseJWS(x.body)
	if err == nil {
		_, err = jws.Verify(key)
	}
	switch {
	case err != nil:
		return nil, x.refuse(step.ErrorMalformedType, "the request is not signed with the account's key")
	case account.State != store.ACMEOpen:
		return nil, x.refuse(step.ErrorUnauthorizedType,
			"this account is closed, by its source or by a revocation; a new one needs a new account key and new credentials")
	}
	x.account = account
	return &step.Account{ID: account.ID, Key: key, Contact: account.Contact, Status: step.StatusValid}, x.spendNonce(ctx, account.SourceKeyID)
}

func (x *exchange) GetExternalAccountKey(ctx context.Context, _, id string) (_ *step.ExternalAccountKey, err error) {
	if x.granted, err = x.findGranted(ctx, x.ca.Reader(), id); err != nil {
		return nil, x.fail(step.ErrorUnauthorizedType, err)
	}
	return &step.ExternalAccountKey{ID: id, HmacKey: []byte(x.granted.Secret)}, nil
}

func (x *exchange) findGranted(ctx context.Context, r store.Reader, id string) (account store.ACMEAccount, err error) {
	if isID(id) {
		account, err = r.ACMEAccount(ctx, id)
	}
	if (err == nil || errors.Is(err, store.ErrNotFound)) && (account.State != store.ACMEGranted || x.ca.Now().After(account.ExpiresAt)) {
		err = x.refuse(step.ErrorUnauthorizedType, "these credentials are unknown, used or expired; get new ones with wcad acme credentials")
	}
	return account, err
}

// CreateAccount opens the granted account, whose binding smallstep has just verified.
func (x *exchange) CreateAccount(ctx context.Context, opened *step.Account) error {
	public := jose.JSONWebKey{Key: opened.Key.Public().Key}
	jwk, err := public.MarshalJSON()
	if err != nil {
		return x.refuse(step.ErrorBadPublicKeyType, "the account's key is of no known kind")
	}
	if err := x.checkContact(opened.Contact); err != nil {
		return err
	}
	if err := x.spendNonce(ctx, x.granted.SourceKeyID); err != nil {
		return err
	}
	opened.ID = x.granted.ID
	return x.check(step.ErrorUnauthorizedType, x.ca.Record(ctx, func(ctx context.Context, tx *store.Tx) error {
		account, err := x.findGranted(ctx, tx.Reader, opened.ID) // another client may have been quicker
		if err != nil {
			return err
		}
		// smallstep has put the thumbprint in KeyID.
		account.State, account.Secret, account.Thumbprint, account.JWK, account.Contact = store.ACMEOpen, "", opened.Key.KeyID, string(jwk), opened.Contact
		if err := tx.PutACMEAccount(ctx, account); err != nil {
			return err
		}
		return tx.Record(ctx, actor(account), "acme.open", account.ID, "account key "+account.Thumbprint)
	}))
}

func (x *exchange) UpdateAccount(ctx context.Context, updated *step.Account) error {
	if updated.Status == step.StatusDeactivated {
		return x.check(step.ErrorUnauthorizedType, x.ca.Record(ctx, func(ctx context.Context, tx *store.Tx) error {
			if err := tx.CloseACMEAccount(ctx, x.account.ID); err != nil {
				return err
			}
			return tx.Record(ctx, actor(x.account), "acme.close", x.account.ID, "deactivated by its client")
		}))
	}
	if err := x.checkContact(updated.Contact); err != nil {
		return err
	}
	return x.check(step.ErrorUnauthorizedType, x.ca.Write(ctx, func(ctx context.Context, tx *store.Tx) error {
		account, err := tx.ACMEAccount(ctx, x.account.ID) // afresh, so as not to open what has just closed
		if account.Contact = updated.Contact; err != nil {
			return err
		}
		return tx.PutACMEAccount(ctx, account)
	}))
}

func (x *exchange) checkContact(contact []string) error {
	if len(contact) > maxContacts || slices.ContainsFunc(contact, func(c string) bool { return !isContact(c) }) {
		return x.refuse(step.ErrorUnsupportedContactType, "an account takes up to %d mailto: addresses, in ASCII", maxContacts)
	}
	return nil
}

// actor names an account in the audit trail.
func actor(a store.ACMEAccount) string { return "(acme) " + a.ID }

// UpdateExternalAccountKey has nothing to do: CreateAccount used up the credentials.
func (*exchange) UpdateExternalAccountKey(context.Context, string, *step.ExternalAccountKey) error {
	return nil
}

// GetExternalAccountKeyByAccountID gives smallstep no policy on names: CreateOrder goes by the audit.
func (*exchange) GetExternalAccountKeyByAccountID(context.Context, string, string) (*step.ExternalAccountKey, error) {
	return nil, nil
}
