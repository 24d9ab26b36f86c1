package acme

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	step "github.com/smallstep/certificates/acme"

	"github.com/warrant-ca/wcad/internal/acme/backend"
	"github.com/warrant-ca/wcad/internal/store"
)

const (
	orderLife = time.Hour
	// maxOrders bounds an account's orders within orderLife.
	maxOrders = 64
	// clockSlack is how far a requested validity may lie outside the one allowed.
	clockSlack = 5 * time.Minute
)

// CreateOrder stores an order with its authorizations, if the audit names all of its hosts.
func (x *exchange) CreateOrder(ctx context.Context, asked *step.Order) error {
	audit, err := x.ca.Audit(ctx, x.account.SourceKeyID)
	if err != nil {
		return x.fail(step.ErrorUnauthorizedType, err)
	}
	hosts, err := x.auditedHosts(asked.Identifiers, audit)
	if err != nil {
		return err
	}
	now := x.ca.Now()
	o := store.ACMEOrder{
		ID: rand.Text(), AccountID: x.account.ID, ExpiresAt: now.Add(orderLife),
		NotBefore: asked.NotBefore.UTC().Truncate(time.Second), NotAfter: asked.NotAfter.UTC().Truncate(time.Second),
	}
	if o.NotAfter.After(audit.Certificate.ValidUntil) {
		o.NotAfter = audit.Certificate.ValidUntil
	}
	if o.NotBefore.Before(now.Add(-clockSlack)) || o.NotAfter.After(now.Add(x.config.Validity+clockSlack)) || !o.NotAfter.After(now) || !o.NotAfter.After(o.NotBefore) {
		return x.refuse(step.ErrorMalformedType, "a certificate must lie within the next %s", x.config.Validity)
	}
	for _, host := range hosts {
		token := make([]byte, 24)
		rand.Read(token)
		o.Authorizations = append(o.Authorizations, store.ACMEAuthorization{Host: host, Token: base64.RawURLEncoding.EncodeToString(token)})
	}
	err = x.ca.Write(ctx, func(ctx context.Context, tx *store.Tx) error {
		if others, err := tx.ACMEOrdersOf(ctx, o.AccountID, tx.Now()); err != nil {
			return err
		} else if len(others) >= maxOrders {
			return x.refuse(step.ErrorRateLimitedType, "this account has made %d orders within an hour", maxOrders)
		}
		return tx.AddACMEOrder(ctx, o)
	})
	*asked = *describeOrder(o, asked.ProvisionerID)
	return x.check(step.ErrorMalformedType, err)
}

// auditedHosts returns the hosts that identifiers name, sorted.
func (x *exchange) auditedHosts(identifiers []step.Identifier, audit backend.Audit) (hosts []string, _ error) {
	for _, asked := range identifiers {
		host := strings.ToLower(asked.Value)
		if address, err := netip.ParseAddr(host); err == nil {
			host = address.String()
		}
		if !slices.Contains(audit.Hosts, host) || identifier(host).Type != asked.Type {
			return nil, x.refuse(step.ErrorRejectedIdentifierType, "the audit of %s does not name the %s identifier %.100q; its hosts are %s",
				audit.Certificate.Subject, asked.Type, asked.Value, strings.Join(audit.Hosts, ", "))
		}
		hosts = append(hosts, host)
	}
	slices.Sort(hosts)
	return slices.Compact(hosts), nil
}

func identifier(host string) step.Identifier {
	if _, err := netip.ParseAddr(host); err == nil {
		return step.Identifier{Type: step.IP, Value: host}
	}
	return step.Identifier{Type: step.DNS, Value: host}
}

// describeOrder calls an order pending until it is fulfilled: smallstep works out the rest from the authorizations.
func describeOrder(o store.ACMEOrder, provisionerID string) *step.Order {
	order := &step.Order{
		ID: o.ID, AccountID: o.AccountID, ProvisionerID: provisionerID, Status: step.StatusPending,
		ExpiresAt: o.ExpiresAt, NotBefore: o.NotBefore, NotAfter: o.NotAfter,
	}
	if o.Issued() {
		order.Status, order.CertificateID = step.StatusValid, o.Serial.String()
	}
	for _, a := range o.Authorizations {
		order.Identifiers = append(order.Identifiers, identifier(a.Host))
		order.AuthorizationIDs = append(order.AuthorizationIDs, authorizationID(o, a))
	}
	return order
}

func (x *exchange) GetOrder(ctx context.Context, id string) (*step.Order, error) {
	if err := x.loadOrder(ctx, id); err != nil {
		return nil, err
	}
	return describeOrder(x.order, step.MustProvisionerFromContext(ctx).GetID()), nil
}

// loadOrder makes one of the account's orders the exchange's.
func (x *exchange) loadOrder(ctx context.Context, id string) (err error) {
	if !isID(id) {
		return x.missing("order")
	}
	if x.order.ID == id {
		return nil
	}
	x.order, err = x.ca.Reader().ACMEOrder(ctx, x.account.ID, id)
	if errors.Is(err, store.ErrNotFound) || err == nil && x.ca.Now().After(x.order.ExpiresAt) {
		return x.missing("order; an order lasts an hour")
	}
	return x.check(step.ErrorMalformedType, err)
}

func (x *exchange) GetOrdersByAccountID(ctx context.Context, _ string) ([]string, error) {
	ids, err := x.ca.Reader().ACMEOrdersOf(ctx, x.account.ID, x.ca.Now())
	return ids, x.check(step.ErrorMalformedType, err)
}

// UpdateOrder has nothing to do: an order's status follows from what is stored.
func (*exchange) UpdateOrder(context.Context, *step.Order) error { return nil }
