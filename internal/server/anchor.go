package server

import (
	"cmp"
	"encoding/json"
	"net/http"

	"github.com/warrant-ca/wcad/internal/apae/federation"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/warrant"
)

// addTrustAnchor makes the CA an APAE trust domain, whose keys are its pinned roots'.
func (s *server) addTrustAnchor(routes map[string]handler) error {
	roots, err := pki.ReadWCAs(s.config.Root...)
	if err != nil {
		return err
	}
	var keys []warrant.PublicKey
	for _, root := range roots {
		keys = append(keys, root.PublicKey)
	}
	domain := cmp.Or(s.config.TrustDomain, federation.DomainOf(s.config.PublicURL))
	anchor := federation.NewAnchor(domain, s.config.PublicURL, cmp.Or(s.config.TrustContact, "trust-admin@"+domain))
	routes["GET "+federation.AnchorPath] = document(func(*http.Request) (federation.Anchor, error) { return anchor, nil })
	routes["GET "+federation.KeysPath] = document(func(*http.Request) (json.RawMessage, error) { return jws.MarshalKeys(keys...) })
	return nil
}
