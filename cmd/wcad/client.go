package main

import (
	"crypto"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/registry"
)

// An endpoint is the flags that say how to reach a daemon's API.
type endpoint struct {
	url, ca          string
	certificate, key string
}

func (e *endpoint) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&e.url, "url", "", "the CA's API `address`")
	cmd.Flags().StringVar(&e.ca, "api-ca", "", "PEM `file` that certifies the API; default: the system's roots")
	settings(cmd, "url", "api-ca")
}

// operating makes cmd one that an operator runs against the API.
func operating(cmd *cobra.Command, run func(*cobra.Command, *api.Client, []string) error) *cobra.Command {
	e := new(endpoint)
	e.addFlags(cmd)
	cmd.Flags().StringVar(&e.certificate, "operator-cert", "", "your operator certificate `file`")
	cmd.Flags().StringVar(&e.key, "operator-key", "", "its key: a file or a keystore `URI`")
	settings(cmd, "operator-cert", "operator-key")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return e.with(cmd, func(client *api.Client) error { return run(cmd, client, args) })
	}
	return reports(cmd)
}

// with calls f with a client, and marks the CA's refusals as such.
func (e *endpoint) with(cmd *cobra.Command, f func(*api.Client) error) error {
	if e.url == "" {
		return errors.New("which CA? Give --url, or read its env file into the shell")
	}
	var roots *x509.CertPool
	if e.ca != "" {
		certificates, err := readCertificates(e.ca)
		if err != nil {
			return err
		}
		roots = x509.NewCertPool()
		for _, certificate := range certificates {
			roots.AddCert(certificate)
		}
	}
	var identity *tls.Certificate
	if e.certificate != "" || e.key != "" {
		if e.certificate == "" || e.key == "" {
			return errors.New("--operator-cert and --operator-key go together")
		}
		certificates, err := readCertificates(e.certificate)
		if err != nil {
			return err
		}
		key, err := openKey(cmd, e.key, certificates[0].PublicKey)
		if err != nil {
			return err
		}
		defer key.Close()
		identity = &tls.Certificate{Certificate: [][]byte{certificates[0].Raw}, PrivateKey: key.Signer()}
	}
	client, err := api.NewClient(e.url, roots, identity)
	if err != nil {
		return err
	}
	err = f(client)
	if problem, ok := errors.AsType[*api.Problem](err); ok && problem.Status < 500 && problem.Status != http.StatusTooManyRequests {
		return refused(err)
	}
	return err
}

func readCertificates(path string) (certificates []*x509.Certificate, err error) {
	text, err := textfile.Read(path, 1<<20)
	if err != nil {
		return nil, err
	}
	for _, block := range textfile.PEMBlocks(text) {
		if block.Type != "CERTIFICATE" {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		certificates = append(certificates, certificate)
	}
	if certificates == nil {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return certificates, nil
}

// openKey opens a file or keystore URI. public, unless nil, picks among versions of a key.
func openKey(cmd *cobra.Command, name string, public crypto.PublicKey) (*keystore.Key, error) {
	uri, err := keystore.ParseURI(name)
	if err != nil {
		return nil, err
	}
	return keystore.OpenKeyMatching(cmd.Context(), uri, public, keystore.Options{})
}

// browsing makes cmd one that reads the public registry.
func browsing(cmd *cobra.Command, run func(*cobra.Command, *registry.Client, []string) error) *cobra.Command {
	address := publicURLFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := registry.NewClient(*address, nil)
		if err != nil {
			return err
		}
		if err = run(cmd, client, args); errors.Is(err, registry.ErrNotFound) {
			return refused(err)
		}
		return err
	}
	return reports(cmd)
}

func publicURLFlag(cmd *cobra.Command) *string {
	address := cmd.Flags().String("public-url", "", "the CA's public `address`")
	settings(cmd, "public-url")
	required(cmd, "public-url")
	return address
}

// unfit marks an error about a file's content as a refusal. That the file
// cannot be read is a fault of the environment.
func unfit(err error) error {
	if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
		return err
	}
	return refused(err)
}
