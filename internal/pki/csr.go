package pki

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

// MaxCSRSize bounds a file that holds a signing request.
const MaxCSRSize = 64 << 10

// A CSR is a signing request whose key is sound and whose signature shows that
// its maker held that key.
type CSR struct {
	DER []byte
	Key warrant.PublicKey
	URN string // the urn:wca: name that it asks for, if any
}

// ParseCSR reads a PKCS#10 request in DER or PEM.
func ParseCSR(data []byte) (*CSR, error) {
	der, err := csrDER(data)
	if err != nil {
		return nil, err
	}
	request, err := x509.ParseCertificateRequest(der)
	if err != nil {
		return nil, errors.New("not a certificate signing request in PEM or DER, or one with an unusual key; make one with: openssl req -new -key KEY")
	}
	key, err := warrant.ParsePublicKey(request.RawSubjectPublicKeyInfo)
	if err != nil {
		return nil, err
	}
	if err := CheckKey(key); err != nil {
		return nil, err
	}
	if err := request.CheckSignature(); err != nil {
		return nil, fmt.Errorf("the request does not prove possession of its key: %w", err)
	}
	csr := &CSR{DER: der, Key: key}
	for _, uri := range request.URIs {
		if name := uri.String(); csr.URN == "" && strings.HasPrefix(name, "urn:wca:") && !strings.HasPrefix(name, "urn:wca:domain:") {
			csr.URN = name
		}
	}
	return csr, nil
}

func csrDER(data []byte) ([]byte, error) {
	var requests [][]byte
	blocks := textfile.PEMBlocks(data)
	for _, block := range blocks {
		if block.Type == "CERTIFICATE REQUEST" || block.Type == "NEW CERTIFICATE REQUEST" {
			requests = append(requests, block.Bytes)
		}
	}
	switch {
	case len(blocks) == 0:
		return data, nil
	case len(requests) == 0:
		return nil, fmt.Errorf("this is a %.40q, not a certificate signing request", blocks[len(blocks)-1].Type)
	case len(requests) > 1:
		return nil, fmt.Errorf("there are %d signing requests; give one", len(requests))
	}
	return requests[0], nil
}

// NewCSR returns a request in PEM. If name is a urn:wca: URN, the request is
// good for that name alone; otherwise name is only its subject.
func NewCSR(key crypto.Signer, name string) ([]byte, error) {
	template := &x509.CertificateRequest{Subject: pkix.Name{CommonName: name[strings.LastIndex(name, ":")+1:]}}
	if strings.HasPrefix(name, "urn:wca:") {
		template.URIs = []*url.URL{urn(name)}
	}
	der, err := x509.CreateCertificateRequest(rand.Reader, template, key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE REQUEST", Bytes: der}), nil
}
