package trial

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/warrant-ca/wcad/ca"
	"github.com/warrant-ca/wcad/ceremony"
	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/softhsm"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/registry"
)

const (
	archiveDir  = "ceremonies"
	rootDir     = "root-token" // the daemon never sees this token
	onlineDir   = "online-token"
	onlineLabel = "wcad-online"
	pinFile     = "online.pin"
	adminDir    = "admin"

	organization = "wcad trial"
	basis        = "None: a trial whose keys are not protected"
)

// setUp does whatever has not been done yet, and returns the open CA.
func (t *trial) setUp(ctx context.Context) (*ca.CA, api.Folder, error) {
	t.Say("This is a TRIAL: one process plays every custodian, and the keys lie unprotected in %s.", t.Dir)
	latest, err := t.makeRoot()
	if err == nil {
		err = t.makeOnlineToken()
	}
	if err != nil {
		return nil, api.Folder{}, err
	}
	config, err := t.config.CA(t.log)
	if err != nil {
		return nil, api.Folder{}, err
	}
	folder := api.Folder{Dir: t.path(adminDir), URL: t.config.URL, PublicURL: t.config.PublicURL}
	authority, admin, err := t.openAsAdmin(ctx, config, &folder)
	if err != nil {
		return nil, folder, err
	}

	request, err := t.nextCeremony(ctx, authority, admin, latest)
	if err == nil && request != nil {
		// The process has one SoftHSM2 directory at a time, so the CA makes way for the root.
		if err = authority.Close(); err == nil {
			_, err = t.hold(*request)
		}
		if err == nil {
			authority, err = ca.Open(ctx, config)
		}
		if err != nil {
			return nil, folder, err
		}
	}
	if err == nil {
		err = t.importAll(ctx, authority, admin)
	}
	if err != nil {
		return nil, folder, errors.Join(err, authority.Close())
	}
	return authority, folder, nil
}

func (t *trial) hold(request ceremony.Request) (*ceremony.Transcript, error) {
	t.Say("Holding a %s ceremony with 2 of 3 custodians.", request.Kind)
	tokens, err := softhsm.Open(t.path(rootDir))
	if err != nil {
		return nil, err
	}
	restore, err := tokens.Use()
	if err != nil {
		return nil, err
	}
	defer restore()
	return ceremony.Trial{Archive: ceremony.Archive{Dir: t.path(archiveDir)}, People: t.path("people"), Module: t.module}.Hold(request)
}

// makeRoot returns the latest transcript, after holding the root ceremony if there is none.
func (t *trial) makeRoot() (latest *ceremony.Transcript, err error) {
	if exists(t.path(archiveDir)) {
		latest, err = ceremony.Archive{Dir: t.path(archiveDir)}.Latest()
	}
	if err == nil && latest == nil {
		// A name of its own, so that another trial's warrants are plainly from another root.
		name := "trial-root-" + strings.ToLower(rand.Text()[:8])
		latest, err = t.hold(ceremony.Request{Kind: ceremony.Root, Name: name, Organization: organization, Basis: basis})
	}
	if err != nil {
		return nil, err
	}
	root := latest.Publications()[0].Root
	rootJSON, err := root.JSON.MarshalJSON()
	if err != nil {
		return nil, err
	}
	return latest, errors.Join(
		createOnce(t.path("root.json"), append(rootJSON, '\n'), 0o644),
		createOnce(t.path("root.pem"), pki.PEM(root.X509.Raw), 0o644))
}

func createOnce(path string, data []byte, perm fs.FileMode) error {
	if err := durable.Create(path, data, perm); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

func (t *trial) makeOnlineToken() error {
	if err := createOnce(t.path(pinFile), []byte(rand.Text()+"\n"), 0o600); err != nil {
		return err
	}
	pin, err := textfile.ReadSecret(t.path(pinFile))
	if err != nil {
		return err
	}
	tokens, err := softhsm.Open(t.path(onlineDir))
	if err != nil {
		return err
	}
	restore, err := tokens.Use()
	if err != nil {
		return err
	}
	defer restore()
	if err := tokens.InitToken(onlineLabel, pin, rand.Text()); !errors.Is(err, keystore.ErrExists) {
		return err
	}
	return nil
}

// openAsAdmin opens the CA and fills the admin's folder. It bootstraps if there
// is no admin yet, or one who has expired or been dismissed.
func (t *trial) openAsAdmin(ctx context.Context, config ca.Config, folder *api.Folder) (*ca.CA, registry.Operator, error) {
	text, _ := os.ReadFile(t.path(adminDir, api.CertificateFile)) // absent the first time
	if blocks := textfile.PEMBlocks(text); len(blocks) == 1 {
		authority, admin, err := enter(ctx, config, blocks[0].Bytes, folder)
		if _, unwelcome := errors.AsType[*ca.Refusal](err); !unwelcome {
			return authority, admin, err
		}
	}
	csr, err := api.FolderCSR(ctx, folder.Dir, "admin")
	if err != nil {
		return nil, registry.Operator{}, err
	}
	access, err := ca.Bootstrap(ctx, config, ca.Appointment{Name: "admin", Role: registry.RoleAdmin, CSR: csr})
	if err != nil {
		return nil, registry.Operator{}, err
	}
	return enter(ctx, config, access.Certificate, folder)
}

func enter(ctx context.Context, config ca.Config, der []byte, folder *api.Folder) (_ *ca.CA, admin registry.Operator, err error) {
	certificate, err := x509.ParseCertificate(der)
	if err != nil {
		return nil, admin, err
	}
	authority, err := ca.Open(ctx, config)
	if err != nil {
		return nil, admin, err
	}
	access, err := authority.AccessCertificate()
	if err == nil {
		admin, err = authority.Authenticate(ctx, certificate)
	}
	if err == nil {
		folder.Certificate, folder.CA = der, pki.PEM(access.Raw)
		err = folder.Write()
	}
	if err != nil {
		return nil, admin, errors.Join(err, authority.Close())
	}
	return authority, admin, nil
}

// nextCeremony returns the ceremony that is due, if any: to certify the Domain
// WCA, or to renew the root's CRL in a trial that has been kept for months.
func (t *trial) nextCeremony(ctx context.Context, authority *ca.CA, admin registry.Operator, latest *ceremony.Transcript) (*ceremony.Request, error) {
	publications := latest.Publications()
	if len(publications[0].Issued) > 0 {
		crl, _, err := publications[len(publications)-1].Check()
		if err != nil || time.Until(crl.NextUpdate) > 30*24*time.Hour {
			return nil, err
		}
		return &ceremony.Request{Kind: ceremony.CRL}, nil
	}
	csrs, err := authority.RequestIssuer(ctx, admin, ca.IssuerRequest{Name: "trial-wca"})
	if err != nil {
		return nil, err
	}
	request := &ceremony.Request{
		Kind: ceremony.Domain, CSR: csrs.WCA, OCSPCSR: csrs.OCSP, LogCSR: csrs.Log,
		PublicURL: t.config.PublicURL, Organization: organization, Basis: basis,
	}
	domains, err := authority.Domains(ctx)
	for _, domain := range domains {
		request.Scope = append(request.Scope, string(domain.ID))
	}
	return request, err
}

func (t *trial) importAll(ctx context.Context, authority *ca.CA, admin registry.Operator) error {
	folders, err := os.ReadDir(t.path(archiveDir))
	for _, folder := range folders {
		document, err := os.ReadFile(filepath.Join(t.path(archiveDir, folder.Name()), "transcript.json"))
		if !folder.IsDir() || errors.Is(err, fs.ErrNotExist) {
			continue // the archive's own files, or a ceremony that is still open
		}
		if err == nil {
			err = authority.Import(ctx, admin, document)
		}
		if err != nil {
			return err
		}
	}
	return err
}
