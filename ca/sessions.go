package ca

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/warrant-ca/wcad/internal/store"
	"github.com/warrant-ca/wcad/registry"
)

// Sessions lets a browser stand for an operator's certificate for a while. All
// replicas share them, and the registry keeps only their secrets' hashes.
type Sessions struct{ ca *CA }

// Sessions returns the operators' browser sessions.
func (c *CA) Sessions() Sessions { return Sessions{c} }

// A secretKind is one of the two secrets of a session. Neither serves as the other.
type secretKind struct {
	name     string
	lifetime time.Duration
}

func linkSecret() secretKind    { return secretKind{"link", 5 * time.Minute} }
func sessionSecret() secretKind { return secretKind{"session", time.Hour} }

// maxSecrets bounds an operator's secrets of each kind. The oldest gives way.
const maxSecrets = 8

func (k secretKind) key(secret string) store.SessionKey {
	hash := sha256.Sum256([]byte(secret))
	return store.SessionKey{Kind: k.name, Hash: hex.EncodeToString(hash[:])}
}

func (k secretKind) add(ctx context.Context, tx *store.Tx, by registry.Operator) (secret string, expires time.Time, err error) {
	secret, expires = rand.Text(), tx.Now().Add(k.lifetime)
	return secret, expires, tx.AddSession(ctx, k.key(secret), by.Serial, expires, maxSecrets-1)
}

// Invite returns a secret that [Sessions.Start] takes once, within five minutes.
func (s Sessions) Invite(ctx context.Context, by registry.Operator) (invitation string, expires time.Time, err error) {
	err = s.ca.write(ctx, func(ctx context.Context, tx *store.Tx) (err error) {
		invitation, expires, err = linkSecret().add(ctx, tx, by)
		return err
	})
	return invitation, expires, err
}

// Start exchanges an invitation for the secret of a session, which lasts an hour.
func (s Sessions) Start(ctx context.Context, invitation string) (session string, expires time.Time, err error) {
	// A stranger's guess must not get as far as the lock that all writers share.
	if _, err := s.holder(ctx, s.ca.store.Reader, linkSecret(), invitation); err != nil {
		return "", time.Time{}, err
	}
	err = s.ca.update(ctx, func(ctx context.Context, tx *store.Tx) error {
		by, err := s.holder(ctx, tx.Reader, linkSecret(), invitation)
		if err != nil {
			return err
		}
		if err := tx.EndSession(ctx, linkSecret().key(invitation)); err != nil {
			return err
		}
		if session, expires, err = sessionSecret().add(ctx, tx, by); err != nil {
			return err
		}
		return tx.Record(ctx, actor(by), "operator.sign-in", by.Serial.String(), "until "+expires.Format(time.RFC3339))
	})
	if err != nil {
		return "", time.Time{}, err
	}
	return session, expires, nil
}

// Operator returns whose a session is, as the registry has it at this moment.
func (s Sessions) Operator(ctx context.Context, session string) (registry.Operator, error) {
	return s.holder(ctx, s.ca.store.Reader, sessionSecret(), session)
}

// End ends a session.
func (s Sessions) End(ctx context.Context, session string) error {
	return s.ca.write(ctx, func(ctx context.Context, tx *store.Tx) error { return tx.EndSession(ctx, sessionSecret().key(session)) })
}

func (s Sessions) holder(ctx context.Context, r store.Reader, kind secretKind, secret string) (registry.Operator, error) {
	by, err := r.SessionOperator(ctx, kind.key(secret), s.ca.now())
	if err != nil {
		return registry.Operator{}, orMissing(err, "such %s, or it is used up", kind.name)
	}
	return s.ca.inOffice(by)
}
