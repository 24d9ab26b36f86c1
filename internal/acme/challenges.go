package acme

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	step "github.com/smallstep/certificates/acme"

	"github.com/warrant-ca/wcad/internal/store"
)

// The two challenges in which the CA asks the host itself. dns-01 would take a third party's word.
var challengeTypes = []step.ChallengeType{step.HTTP01, step.TLSALPN01}

// authorizationID has the host in base64, which needs no escaping in a path.
func authorizationID(o store.ACMEOrder, a store.ACMEAuthorization) string {
	return o.ID + "-" + base64.RawURLEncoding.EncodeToString([]byte(a.Host))
}

func (x *exchange) loadAuthorization(ctx context.Context, id string) (none store.ACMEAuthorization, _ error) {
	orderID, _, _ := strings.Cut(id, "-")
	if err := x.loadOrder(ctx, orderID); err != nil {
		return none, err
	}
	i := slices.IndexFunc(x.order.Authorizations, func(a store.ACMEAuthorization) bool { return authorizationID(x.order, a) == id })
	if i < 0 {
		return none, x.missing("authorization")
	}
	return x.order.Authorizations[i], nil
}

func (x *exchange) GetAuthorization(ctx context.Context, id string) (*step.Authorization, error) {
	a, err := x.loadAuthorization(ctx, id)
	if err != nil {
		return nil, err
	}
	challenges := x.challenges(a)
	return &step.Authorization{
		ID: id, AccountID: x.account.ID, Identifier: identifier(a.Host), ExpiresAt: x.order.ExpiresAt,
		Status: challenges[0].Status, Challenges: challenges,
	}, nil
}

// challenges returns those on offer or, once one has been tried, that one.
func (x *exchange) challenges(a store.ACMEAuthorization) (challenges []*step.Challenge) {
	for _, kind := range challengeTypes {
		c := &step.Challenge{ID: string(kind), AccountID: x.account.ID, Type: kind, Value: a.Host, Token: a.Token, Status: step.StatusPending}
		switch {
		case a.Challenge == "":
		case a.Challenge != c.ID:
			continue
		case a.Proven():
			c.Status, c.ValidatedAt = step.StatusValid, a.TriedAt.Format(time.RFC3339)
		default:
			c.Status, c.Error = step.StatusInvalid, &step.Error{Type: a.ErrorType, Detail: a.Error}
		}
		challenges = append(challenges, c)
	}
	return challenges
}

// GetChallenge also decides whether the host may be contacted, which smallstep tries next.
func (x *exchange) GetChallenge(ctx context.Context, id, authorization string) (*step.Challenge, error) {
	a, err := x.loadAuthorization(ctx, authorization)
	if err != nil {
		return nil, err
	}
	challenges := x.challenges(a)
	i := slices.IndexFunc(challenges, func(c *step.Challenge) bool { return c.ID == id })
	if i < 0 {
		return nil, x.missing("challenge")
	}
	if a.Challenge != "" || x.isPostAsGet() {
		return challenges[i], nil
	}
	audit, err := x.ca.Audit(ctx, x.account.SourceKeyID) // it may have changed since the order
	if err == nil {
		_, err = x.auditedHosts([]step.Identifier{identifier(a.Host)}, audit)
	}
	if err != nil {
		return nil, x.fail(step.ErrorUnauthorizedType, err)
	}
	x.host = a.Host
	return challenges[i], nil
}

// isPostAsGet reports whether the client only wants to look (RFC 8555 section 6.3).
func (x *exchange) isPostAsGet() bool {
	var jws struct {
		Payload string `json:"payload"`
	}
	return json.Unmarshal([]byte(x.body), &jws) == nil && jws.Payload == ""
}

// UpdateChallenge makes any failure final. smallstep would leave a host that
// cannot be reached pending, and clients would wait for a retry that never comes.
func (x *exchange) UpdateChallenge(ctx context.Context, c *step.Challenge) error {
	if x.host == "" { // nothing was contacted
		c.Error = nil
		return nil
	}
	tried := store.ACMEAuthorization{Host: x.host, Challenge: c.ID}
	if c.Error != nil {
		// What the host answered is not the client's to read.
		reason, _, _ := strings.Cut(c.Error.Error(), ", but got ")
		reason = strings.Join(strings.FieldsFunc(reason, func(c rune) bool { return c > unicode.MaxASCII || !unicode.IsPrint(c) }), "?")
		c.Status, c.Error.Detail = step.StatusInvalid, fmt.Sprintf("%.500s", reason)
		tried.ErrorType, tried.Error = c.Error.Type, c.Error.Detail
	}
	return x.check(step.ErrorMalformedType, x.ca.Write(ctx, func(ctx context.Context, tx *store.Tx) error {
		return tx.SettleACMEAuthorization(ctx, x.order.ID, tried)
	}))
}

// CreateOrder stores an order's authorizations with it, and their status follows from their challenges.

func (*exchange) CreateChallenge(context.Context, *step.Challenge) error         { return nil }
func (*exchange) CreateAuthorization(context.Context, *step.Authorization) error { return nil }
func (*exchange) UpdateAuthorization(context.Context, *step.Authorization) error { return nil }
