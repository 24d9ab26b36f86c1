package ceremony

import (
	"crypto/x509"
	"errors"
	"fmt"
	"slices"

	"github.com/warrant-ca/wcad/ceremony/internal/token"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// A rootState is all that is public about a root between two ceremonies.
type rootState struct {
	pki.Publication
	Quorum quorum         `json:"quorum"`
	Token  token.Identity `json:"token"`
	Backup hash           `json:"backup_sha256,omitzero"` // of the wrapped key; zero if there is none

	Succession succession `json:"succession,omitzero"` // zero for the first root
}

// A succession is two roots' word that one follows the other. The
// cross-certificate cannot show that: it looks like a Domain WCA's certificate,
// and is made without the certified key.
type succession struct {
	Old []byte `json:"old_root_signature"`
	New []byte `json:"new_root_signature"`
}

func successionDigest(old, next rootState) warrant.Digest {
	from, to := old.Root.JSON.Digest(), next.Root.JSON.Digest()
	return warrant.Hash([]byte("wcad-succession-v1"), from[:], to[:])
}

// succeeds reports whether a rollover made r the successor of old.
func (r rootState) succeeds(old rootState) bool {
	digest := successionDigest(old, r)
	return old.key().Verify(digest, r.Succession.Old) && r.key().Verify(digest, r.Succession.New) &&
		slices.ContainsFunc(old.Issued, func(a pki.Authority) bool { return a.JSON.ID == r.id() && a.JSON.PublicKey == r.key() })
}

func (r rootState) id() warrant.AuthorityID { return r.Root.JSON.ID }

func (r rootState) key() warrant.PublicKey { return r.Root.JSON.PublicKey }

func (r rootState) hasBackup() bool { return r.Backup != hash{} }

// crl returns the CRL of a root that has passed check.
func (r rootState) crl() *x509.RevocationList {
	crl, _ := x509.ParseRevocationList(r.CRL)
	return crl
}

// delegateKey returns the zero key if the root has no OCSP delegate.
func (r rootState) delegateKey() warrant.PublicKey {
	delegate, err := x509.ParseCertificate(r.Delegate)
	if err != nil {
		return warrant.PublicKey{}
	}
	key, _ := warrant.ParsePublicKey(delegate.RawSubjectPublicKeyInfo)
	return key
}

// logKey returns the zero key if the root has certified no transparency log.
func (r rootState) logKey() warrant.PublicKey {
	key, _ := pki.CertifiedLogKey(r.LogKey, r.Root.JSON)
	return key
}

// issued returns the certificates that match and are not revoked, oldest first.
func (r rootState) issued(match func(warrant.WCACertificate) bool) []warrant.WCACertificate {
	var found []warrant.WCACertificate
	entries := r.crl().RevokedCertificateEntries
	for _, a := range r.Issued {
		revoked := slices.ContainsFunc(entries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(a.X509.SerialNumber) == 0 })
		if !revoked && match(a.JSON) {
			found = append(found, a.JSON)
		}
	}
	return found
}

func hasKey(key warrant.PublicKey) func(warrant.WCACertificate) bool {
	return func(c warrant.WCACertificate) bool { return c.PublicKey == key }
}

// A lineage is a root and the roots that followed it by rollover, oldest first.
type lineage []rootState

func (l lineage) check() error {
	for i, r := range l {
		if _, _, err := r.Check(); err != nil {
			return err
		}
		if err := r.Quorum.check(); err != nil {
			return err
		}
		switch {
		case r.Quorum.Root != r.id() || l.index(r.id()) != i:
			return errors.New("the roots and their quorums do not fit together")
		case i > 0 && !r.succeeds(l[i-1]):
			return fmt.Errorf("%s is not the successor of %s", r.id().Name(), l[i-1].id().Name())
		}
	}
	return nil
}

// index returns the place of the root with that name, or -1.
func (l lineage) index(id warrant.AuthorityID) int {
	return slices.IndexFunc(l, func(r rootState) bool { return r.id() == id })
}

// certificates returns each root's own certificate and all that it issued.
func (l lineage) certificates() []warrant.WCACertificate {
	var all []warrant.WCACertificate
	for _, r := range l {
		all = append(all, r.Root.JSON)
		for _, a := range r.Issued {
			all = append(all, a.JSON)
		}
	}
	return all
}

// isRevoked reports whether any of the roots has revoked the key.
func (l lineage) isRevoked(key warrant.PublicKey) bool {
	return slices.ContainsFunc(l, func(r rootState) bool {
		certified := slices.ContainsFunc(r.Issued, func(a pki.Authority) bool { return a.JSON.PublicKey == key })
		return certified && len(r.issued(hasKey(key))) == 0
	})
}
