package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/registry"
	"github.com/warrant-ca/wcad/warrant"
)

// withConfig reads the files and opens the key that the settings name, for as long as use runs.
func (f *gatewayFlags) withConfig(cmd *cobra.Command, s gatewaySettings, log *slog.Logger, use func(provenance.Config) error) (err error) {
	config := provenance.Config{
		Dir: f.dir, Level: provenance.Level(s.WAL), Trust: warrant.Config{Limits: f.limits}, Logger: log,
		Retention: s.Retention, SegmentSize: s.SegmentSize, MaxSkew: s.MaxSkew, Timeout: s.Timeout, MaxCalls: s.MaxCalls,
		Assurance: s.assurance(),
	}
	for i, r := range s.Routes {
		route, err := r.route(s.Mitigation, config.Level)
		if err != nil {
			return fmt.Errorf("route %d: %w", i+1, err)
		}
		config.Routes = append(config.Routes, route)
	}
	if len(config.Routes) == 0 {
		return fmt.Errorf("there is no route; give --route SOURCE_ID=URL, or list routes in %s", filepath.Join(f.dir, gatewayConfigFile))
	}
	if err := cmp.Or(s.trust(&config), s.sourceTLS(&config)); err != nil {
		return err
	}
	done, err := s.rules(cmd, &config)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, done()) }()
	if s.AnchorURL == "" {
		return use(config)
	}
	if s.AnchorIssuer == "" {
		return errors.New("--anchor-url needs --anchor-issuer, the name under which the service lists the layer's key")
	}
	config.Anchoring = &provenance.Anchoring{URL: s.AnchorURL, Issuer: s.AnchorIssuer, Interval: s.AnchorInterval, Patience: s.AnchorPatience}
	if s.AnchorLogKey != "" {
		if config.Anchoring.LogKeys, err = scitt.ReadPublicKeys(s.AnchorLogKey); err != nil {
			return fmt.Errorf("--anchor-log-key: %w", err)
		}
	}
	key, err := openKey(cmd, cmp.Or(s.AnchorKey, filepath.Join(f.dir, gatewayKeyFile)), nil)
	if err != nil {
		return fmt.Errorf("the key that signs heads: %w; wcad gateway key makes one", err)
	}
	defer key.Close()
	config.Anchoring.Key = key.Signer()
	return use(config)
}

func (s gatewaySettings) trust(config *provenance.Config) (err error) {
	if config.Trust.Roots, err = pki.ReadWCAs(s.Root...); err != nil || len(s.PublicURL) == 0 {
		return err
	}
	if config.Trust.Status, err = ocsp.NewClient(ocsp.ClientConfig{URLs: s.PublicURL, Strict: s.Strict, MaxAge: s.StatusMaxAge}); err != nil {
		return err
	}
	var all registries
	for _, address := range s.PublicURL {
		client, err := registry.NewClient(address, nil)
		if err != nil {
			return err
		}
		all = append(all, client)
	}
	config.Registry = all
	return nil
}

// registries are replicas of one CA, or the CAs of several roots.
type registries []*registry.Client

// Source returns the first record found. A source is unknown only if all say so.
func (all registries) Source(ctx context.Context, id warrant.SourceID) (_ registry.Source, failure error) {
	for _, client := range all {
		source, err := client.Source(ctx, id)
		if err == nil {
			return source, nil
		}
		if failure == nil || errors.Is(failure, registry.ErrNotFound) {
			failure = err
		}
	}
	return registry.Source{}, failure
}

func (s gatewaySettings) sourceTLS(config *provenance.Config) (err error) {
	if config.SourceCAs, err = readPool("source-ca", s.SourceCA); err != nil {
		return err
	}
	config.ClientCertificate, err = renewingFiles("client", s.ClientCert, s.ClientKey, config.Logger)
	return err
}

// renewingFiles reads --KIND-cert and --KIND-key. It returns nil if neither is given.
func renewingFiles(kind, chain, key string, log *slog.Logger) (present func() (*tls.Certificate, error), _ error) {
	if chain == "" && key == "" {
		return nil, nil
	}
	if chain == "" || key == "" {
		return nil, fmt.Errorf("--%s-cert and --%[1]s-key go together", kind)
	}
	certificates, err := httpd.NewRenewing(httpd.FromFiles(chain, key), time.Now, log)
	if err != nil {
		return nil, fmt.Errorf("--%s-cert and --%[1]s-key: %w", kind, err)
	}
	return func() (*tls.Certificate, error) { return certificates.Get(nil) }, nil
}

// readPool returns nil, which stands for the system's CAs, if there is no path.
func readPool(flag, path string) (*x509.CertPool, error) {
	if path == "" {
		return nil, nil
	}
	chain, err := readChain(path)
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	pool := x509.NewCertPool()
	for _, certificate := range chain {
		pool.AddCert(certificate)
	}
	return pool, nil
}
