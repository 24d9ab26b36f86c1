package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/pki"
	"github.com/warrant-ca/wcad/ocsp"
	"github.com/warrant-ca/wcad/warrant"
)

// trustFlags say what a verifier trusts, and whom it asks for status.
type trustFlags struct {
	roots, known []string
	at           string
	follow       bool
	status       ocsp.ClientConfig
	config       warrant.Config
}

func (f *trustFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.roots, "root", nil, "a root.json `file` to trust; repeat it during a rollover")
	flags.StringArrayVar(&f.known, "known", nil, "a Domain WCA's certificate `file`, for chains that only name it")
	flags.StringSliceVar(&f.status.URLs, "public-url", nil, "the public `address` of a CA to ask for status; may be repeated")
	flags.BoolVar(&f.config.Offline, "offline", false, "do not check revocation")
	flags.BoolVar(&f.status.Strict, "strict", false, "accept only OCSP answers signed for this very question, and no CRL")
	flags.DurationVar(&f.status.MaxAge, "status-max-age", 5*time.Minute, "how long a good status is remembered; at most 24h")
	flags.BoolVar(&f.follow, "follow", false, "follow the revocation feed, when the input is a long-lived pipe")
	flags.StringVar(&f.at, "at", "", "judge validity at this RFC 3339 `time`; revocation is always as of now")
	settings(cmd, "root", "public-url")
	required(cmd, "root")
	limitFlags(cmd, &f.config.Limits)
}

// verifier returns the verifier that the flags describe. It follows the feed until ctx ends.
func (f *trustFlags) verifier(ctx context.Context, cmd *cobra.Command) (*warrant.Verifier, error) {
	config, err := f.load(ctx, cmd)
	if err != nil {
		return nil, err
	}
	return warrant.NewVerifier(config)
}

func (f *trustFlags) load(ctx context.Context, cmd *cobra.Command) (config warrant.Config, err error) {
	config = f.config
	if config.Roots, err = pki.ReadWCAs(f.roots...); err != nil {
		return config, err
	}
	if config.Known, err = pki.ReadWCAs(f.known...); err != nil {
		return config, err
	}
	if f.at != "" {
		at, err := warrant.ParseTimestamp(f.at)
		if err != nil {
			return config, fmt.Errorf("--at: %w", err)
		}
		config.Now = at.Time
	}
	switch {
	case config.Offline:
		note(cmd, "Offline: revocation is not checked, so a revoked source's warrants pass.")
	case len(f.status.URLs) == 0:
		return config, errors.New("checking revocation needs --public-url or WCAD_PUBLIC_URL; to go without, give --offline")
	default:
		f.status.MaxAge = cmp.Or(f.status.MaxAge, time.Nanosecond) // to the client, 0 means its default
		client, err := ocsp.NewClient(f.status)
		if err != nil {
			return config, err
		}
		if config.Status = client; f.follow {
			go client.Follow(ctx)
		}
	}
	return config, nil
}
