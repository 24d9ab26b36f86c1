package ocsp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/wcaname"
	"github.com/warrant-ca/wcad/warrant"
)

const maxCRLSize = 64 << 20 // about 1.3 million entries

// A revocationList is a CRL that has been checked.
type revocationList struct {
	number  *big.Int
	revoked map[warrant.Serial]Record
	expires time.Time
}

// revocationList returns the current CRL of the link's issuer.
func (c *Client) revocationList(ctx context.Context, link warrant.Link) (*revocationList, error) {
	return shared(ctx, &c.flights, link.IssuerKey.ID(), func(ctx context.Context) (*revocationList, error) {
		held, ok := c.crls.Get(link.IssuerKey)
		if ok && c.now().Before(held.expires) {
			return held, nil
		}
		var firstErr error
		for _, public := range c.urls {
			list, err := c.download(ctx, public, link)
			if err == nil && ok && list.number.Cmp(held.number) < 0 {
				err = fmt.Errorf("its number %d is below the %d seen before", list.number, held.number)
			}
			if err == nil {
				c.crls.Add(link.IssuerKey, list)
				return list, nil
			}
			firstErr = cmp.Or(firstErr, err)
		}
		return nil, firstErr
	})
}

func (c *Client) download(ctx context.Context, public wcaname.PublicURL, link warrant.Link) (*revocationList, error) {
	der, err := fetch.Request{URL: public.CRL(link.IssuerKey), Limit: maxCRLSize, Timeout: 30 * time.Second}.Do(ctx, c.http)
	if err != nil {
		return nil, err
	}
	crl, err := x509.ParseRevocationList(der)
	if err != nil {
		return nil, err
	}
	issuer := issuerCertificate(link)
	if !bytes.Equal(crl.RawIssuer, issuer.RawSubject) || crl.CheckSignatureFrom(issuer) != nil {
		return nil, fmt.Errorf("it is not signed by %s", link.Issuer)
	}
	// A critical extension marks a delta or partial list, whose silence proves nothing.
	if crl.Number == nil || slices.ContainsFunc(crl.Extensions, func(e pkix.Extension) bool { return e.Critical }) {
		return nil, errors.New("it is not a complete, numbered CRL")
	}
	now := c.now()
	if err := checkPeriod(crl.ThisUpdate, crl.NextUpdate, now); err != nil {
		return nil, err
	}
	list := &revocationList{
		number: crl.Number, expires: earlier(crl.NextUpdate, now.Add(c.maxAge)),
		revoked: make(map[warrant.Serial]Record, len(crl.RevokedCertificateEntries)),
	}
	for _, entry := range crl.RevokedCertificateEntries {
		if number := entry.SerialNumber.Bytes(); len(number) == len(warrant.Serial{}) {
			list.revoked[warrant.Serial(number)] = Record{Revoked, entry.RevocationTime, entry.ReasonCode}
		}
	}
	return list, nil
}
