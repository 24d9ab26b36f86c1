package pki

import (
	"fmt"

	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/warrant"
)

const maxCertificateFile = 1 << 20

// ReadWCAs reads files that each hold a WCA's JSON certificate, such as root.json.
func ReadWCAs(paths ...string) ([]warrant.WCACertificate, error) {
	certificates := make([]warrant.WCACertificate, len(paths))
	for i, path := range paths {
		text, err := readJSON(path)
		if err != nil {
			return nil, err
		}
		if err := certificates[i].UnmarshalJSON(text); err != nil {
			return nil, fmt.Errorf("%s is not a WCA's certificate: %w", path, err)
		}
	}
	return certificates, nil
}

// ReadCredential reads a source's cert.json.
func ReadCredential(path string) (*warrant.Credential, error) {
	text, err := readJSON(path)
	if err != nil {
		return nil, err
	}
	credential, err := warrant.ParseCredential(text)
	if err != nil {
		return nil, fmt.Errorf("%s is not a source's cert.json: %w", path, err)
	}
	return credential, nil
}

func readJSON(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxCertificateFile)
	if err == nil && len(textfile.PEMBlocks(text)) > 0 {
		return nil, fmt.Errorf("%s is PEM; give the .json file beside it", path)
	}
	return text, err
}
