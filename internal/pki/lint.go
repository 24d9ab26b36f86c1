package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"sync"

	zx509 "github.com/zmap/zcrypto/x509"
	"github.com/zmap/zlint/v3"
	"github.com/zmap/zlint/v3/lint"
)

var rfcLints = sync.OnceValues(func() (lint.Registry, error) {
	return lint.GlobalRegistry().Filter(lint.FilterOptions{IncludeSources: lint.SourceList{lint.RFC5280, lint.RFC5480}})
})

// lintTemplate signs the certificate with a throw-away key in the parent's
// place, so that one which fails was never issued. It returns the
// TBSCertificate, which does not depend on that key. A warning fails it too.
func lintTemplate(template, parent *x509.Certificate) ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	standIn := *parent
	standIn.PublicKey = key.Public()
	der, err := x509.CreateCertificate(rand.Reader, template, &standIn, template.PublicKey, key)
	if err != nil {
		return nil, err
	}
	rehearsal, err := zx509.ParseCertificate(der)
	if err != nil {
		return nil, err
	}
	lints, err := rfcLints()
	if err != nil {
		return nil, err
	}
	return rehearsal.RawTBSCertificate, findings(zlint.LintCertificateEx(rehearsal, lints))
}

func findings(results *zlint.ResultSet) error {
	var failed []string
	for name, result := range results.Results {
		if result.Status >= lint.Warn {
			failed = append(failed, name)
		}
	}
	if failed == nil {
		return nil
	}
	slices.Sort(failed)
	return fmt.Errorf("not signed, because it fails the lints %s", strings.Join(failed, ", "))
}
