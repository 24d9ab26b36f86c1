package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

type enrolFlags struct {
	endpoint
	csr, sourceID, domain, organization, basis, out string
	renew, resubmit, endorseWith                    string
	hosts                                           []string
	wait                                            bool
}

func newEnrollCommand() *cobra.Command {
	var f enrolFlags
	cmd := &cobra.Command{
		Use:     "enroll --csr FILE --source-id URN --domain NAME --organization ORG --basis BASIS --out DIR",
		Aliases: []string{"enrol"},
		Short:   "Ask for a source's certificate, and collect it",
		Long: `While the request waits for its audit, this prints the request's id and exits 3.
Run the same command after approval: it writes cert.json, cert.pem, chain.pem
and log-proof.json to the folder, and exits 0.`,
		Example: `  wcad enroll --csr source.csr --source-id urn:wca:source:drugs --domain pharmacology \
    --organization "Example Agency" --basis "Regulatory mandate" --out cert`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			application, key, err := f.application(cmd)
			if err != nil {
				return err
			}
			return f.with(cmd, func(client *api.Client) error { return f.enrol(cmd, client, application, key) })
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.csr, "csr", "", "a signing request `file` for the source's Ed25519 or P-256 key")
	flags.StringVar(&f.sourceID, "source-id", "", "the source's `URN`, or its bare name")
	flags.StringVar(&f.domain, "domain", "", "its epistemic domain's `name`")
	flags.StringVar(&f.organization, "organization", "", "who stands behind it")
	flags.StringVar(&f.basis, "basis", "", "the basis of its authority in that domain")
	flags.StringSliceVar(&f.hosts, "host", nil, "a DNS `name` or IP address of the source, for TLS certificates by ACME; may be repeated")
	flags.StringVar(&f.out, "out", "", "the `folder` for the certificate")
	flags.BoolVar(&f.wait, "wait", false, "wait for the decision")
	flags.StringVar(&f.renew, "renew", "", "ask anew, to follow the certificate with this `serial`")
	flags.StringVar(&f.resubmit, "resubmit", "", "ask anew, after the request with this `id` was rejected")
	flags.StringVar(&f.endorseWith, "endorse-with", "", "the source's current `key`, to change its key or organization")
	required(cmd, "csr", "source-id", "domain", "organization", "basis", "out")
	cmd.MarkFlagsMutuallyExclusive("renew", "resubmit")
	f.addFlags(cmd)
	return reports(cmd)
}

func (f *enrolFlags) application(cmd *cobra.Command) (a registry.Application, key warrant.PublicKey, err error) {
	csr, err := readCSR(cmd, f.csr)
	if err != nil {
		return a, key, err
	}
	a = registry.Application{
		CSR: csr.DER, Organization: strings.TrimSpace(f.organization), Basis: strings.TrimSpace(f.basis),
		Follows: strings.ToLower(f.resubmit),
	}
	var sourceErr, domainErr, hostsErr, serialErr error
	a.SourceID, sourceErr = warrant.ParseSourceID(f.sourceID)
	a.Domain, domainErr = warrant.ParseDomain(f.domain)
	a.Hosts, hostsErr = pki.ParseHosts(f.hosts)
	if f.renew != "" {
		var serial warrant.Serial
		serial, serialErr = warrant.ParseSerial(f.renew)
		a.Follows = serial.String()
	}
	if err := cmp.Or(sourceErr, domainErr, hostsErr, serialErr); err != nil {
		return a, key, refused(err)
	}
	if held, err := pki.ReadCredential(filepath.Join(f.out, "cert.json")); err == nil && held.Source().SourceID != a.SourceID {
		return a, key, fmt.Errorf("%s holds the certificate of %s; name another folder", f.out, held.Source().SourceID)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return a, key, err
	}
	if f.endorseWith == "" {
		return a, csr.Key, nil
	}
	current, err := openKey(cmd, f.endorseWith, nil)
	if err != nil {
		return a, key, err
	}
	defer current.Close()
	err = a.Endorse(csr.Key, current.Signer())
	return a, csr.Key, err
}

func (f *enrolFlags) enrol(cmd *cobra.Command, client *api.Client, a registry.Application, key warrant.PublicKey) error {
	result, err := client.Enrol(cmd.Context(), a)
	undecided := func() bool {
		return result.Enrolment.State == registry.Pending || result.Enrolment.State == registry.Approved
	}
	if err == nil && undecided() && f.wait {
		note(cmd, "Waiting for the audit of request %s.", result.Enrolment.ID)
		for pause := 200 * time.Millisecond; err == nil && undecided(); pause = min(pause*5/4, 5*time.Second) {
			time.Sleep(pause)
			next, pollErr := client.Enrol(cmd.Context(), a)
			if problem, ok := errors.AsType[*api.Problem](pollErr); ok && problem.Status < http.StatusTooManyRequests {
				err = pollErr
			} else if pollErr != nil {
				note(cmd, "Still waiting: %v", pollErr) // an audit can outlast a restart of the CA
			} else {
				result = next
			}
		}
	}
	switch e := result.Enrolment; {
	case err != nil:
		return err
	case undecided():
		if err := report(cmd, e, func(t *table) { t.row(e.ID) }); err != nil {
			return err
		}
		return pending(fmt.Errorf("the request has %d of the %d approvals it needs; run this again once it has them", e.Approvals, e.Required))
	case e.State == registry.Rejected:
		return refused(fmt.Errorf("the request was rejected: %s; to ask again, add --resubmit %s", e.Rejection, e.ID))
	}
	return f.collect(cmd, result, a, key)
}

func (f *enrolFlags) collect(cmd *cobra.Command, result api.Enrolled, a registry.Application, key warrant.PublicKey) error {
	c := result.Certificate
	if c == nil || c.Credential == nil || len(c.X509) == 0 || c.Credential.Source().PublicKey != key || c.Credential.Source().SourceID != a.SourceID {
		return errors.New("the CA did not answer with this source's certificate")
	}
	if c.Status != registry.Active {
		return refused(fmt.Errorf("this request's certificate is %s; to ask for a new one, add --renew %s", c.Status, c.Serial))
	}
	compact, err := c.Credential.MarshalJSON()
	if err != nil {
		return err
	}
	var credential bytes.Buffer
	err = errors.Join(json.Indent(&credential, append(compact, '\n'), "", "  "), os.MkdirAll(f.out, 0o750))
	for _, file := range []struct {
		name string
		data []byte
	}{
		{"cert.pem", pki.PEM(c.X509[0])},
		{"chain.pem", pki.PEM(c.X509[1:]...)},
		{"log-proof.json", append(result.LogProof, '\n')},
		{"cert.json", credential.Bytes()}, // last, for whatever reloads on it
	} {
		if err == nil {
			err = durable.Replace(filepath.Join(f.out, file.name), file.data, 0o644)
		}
	}
	if err != nil {
		return err
	}
	return report(cmd, result.Enrolment, func(t *table) {
		t.row("source", c.Subject)
		t.row("serial", c.Serial.String())
		t.row("valid until", when(c.ValidUntil))
		t.row("written to", f.out)
	})
}
