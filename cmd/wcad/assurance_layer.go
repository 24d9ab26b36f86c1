package main

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/fetch"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/provenance"
	"github.com/warrant-ca/wcad/provenance/assurance"
	"github.com/warrant-ca/wcad/warrant"
)

const (
	assuranceKeyFile   = "assurance.key"
	subjectDomainUsage = "the subject's `domain`, if it is another domain's agent"
)

// assurance returns the layer's assurance settings, without their key, or nil.
func (s gatewaySettings) assurance() *assurance.Config {
	if s.Profile == "" && s.AssurancePolicy == "" {
		return nil
	}
	return &assurance.Config{Profile: assurance.Profile(strings.ToLower(s.Profile)), PolicyFile: s.AssurancePolicy}
}

func (s gatewaySettings) enforcesProfile() bool {
	config := s.assurance()
	return config != nil && config.Profile != assurance.Off
}

// openAssuranceKey opens the key that signs the layer's tokens. It makes the default one if need be.
func (s gatewaySettings) openAssuranceKey(cmd *cobra.Command, dir string) (*keystore.Key, error) {
	if s.AssuranceKey != "" {
		return openKey(cmd, s.AssuranceKey, nil)
	}
	path := filepath.Join(dir, assuranceKeyFile)
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		return openKey(cmd, path, nil)
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	return sourceKey(cmd, path, "ed25519", false)
}

// askLayer makes one request under /v1/assurance/: a POST of in, or a GET if that is nil.
func askLayer[Out, In any](cmd *cobra.Command, client *provenance.Client, path string, in *In) (out Out, _ error) {
	method, body := http.MethodGet, new(bytes.Buffer)
	if in != nil {
		method = http.MethodPost
		if err := json.NewEncoder(body).Encode(in); err != nil {
			return out, err
		}
	}
	request, err := http.NewRequestWithContext(cmd.Context(), method, strings.TrimSuffix(client.URL, "/")+"/v1/assurance/"+path, body)
	if err != nil {
		return out, err
	}
	request.Header.Set("Authorization", "Bearer "+client.Token)
	request.Header.Set("Content-Type", "application/json")
	response, err := fetch.Client(client.HTTPClient).Do(request)
	if err != nil {
		return out, err
	}
	defer response.Body.Close()
	answer := json.NewDecoder(io.LimitReader(response.Body, 64<<20))
	if response.StatusCode == http.StatusOK {
		err = answer.Decode(&out)
		return out, err
	}
	var problem httpd.Problem
	if answer.Decode(&problem) != nil || problem.Reason == "" {
		return out, fmt.Errorf("%w; is that a layer with a --profile?", fetch.StatusError{Host: request.URL.Host, Code: response.StatusCode})
	}
	return out, &provenance.Refusal{Reason: warrant.Reason(problem.Reason), Detail: problem.Detail, Status: response.StatusCode}
}

func newAssuranceHoldsCommand() *cobra.Command {
	return reviewing(&cobra.Command{
		Use:     "holds",
		Short:   "List what waits for a person's approval",
		Example: "  wcad assurance holds --dir layer --token-file reviewer.token",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *provenance.Client, _ []string) error {
		holds, err := askLayer[[]apae.Hold, struct{}](cmd, client, "holds", nil)
		if err != nil {
			return err
		}
		return report(cmd, holds, func(t *table) {
			t.row("HOLD", "TIMES OUT", "AGENT", "WHY", "ROLE", "ENTRY", "SOURCE", "QUERY")
			for _, h := range holds {
				t.row(h.ID, when(h.Expires), h.Agent, h.Why, cmp.Or(h.Role, "-"), strconv.FormatUint(h.Request, 10), h.Source, h.Query)
			}
		})
	})
}

func newAssuranceDecideCommand(verb, short string, approve bool) *cobra.Command {
	decision := apae.Decision{Approve: approve}
	cmd := reviewing(&cobra.Command{
		Use:   verb + " HOLD --reason TEXT",
		Short: short,
		Example: "  wcad assurance " + verb + ` 7d1c0a52-3b0e-4c57-9a55-0f6d7f1b2c11 --reason "Ticket 17" \
    --dir layer --token-file reviewer.token`,
		Args: cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *provenance.Client, args []string) error {
		decision.ID = args[0]
		hold, err := askLayer[apae.Hold](cmd, client, "decisions", &decision)
		if err != nil {
			return err
		}
		return report(cmd, hold, func(t *table) {
			t.row(fmt.Sprintf("The hold %s of %s is %s until %s.", hold.ID, hold.Agent, hold.State, when(hold.Expires)))
		})
	})
	cmd.Flags().StringVar(&decision.Reason, "reason", "", "why, for the log")
	required(cmd, "reason")
	return cmd
}

func newAssuranceQuarantinesCommand() *cobra.Command {
	return reviewing(&cobra.Command{
		Use:     "quarantines",
		Short:   "List the agents and sources in quarantine",
		Example: "  wcad assurance quarantines --dir layer --token-file reviewer.token",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *provenance.Client, _ []string) error {
		all, err := askLayer[[]apae.Confinement, struct{}](cmd, client, "quarantines", nil)
		if err != nil {
			return err
		}
		return report(cmd, all, func(t *table) {
			t.row("SUBJECT", "KIND", "DOMAIN", "UNTIL", "COUNT")
			for _, q := range all {
				t.row(q.ID, string(q.Kind), cmp.Or(q.Domain, "-"), when(q.Until), strconv.Itoa(q.Count))
			}
		})
	})
}

func newAssuranceLiftCommand() *cobra.Command {
	var lift apae.Lift
	cmd := reviewing(&cobra.Command{
		Use:     "lift SUBJECT --reason TEXT",
		Short:   "End a quarantine early, or reset a low score",
		Example: `  wcad assurance lift urn:agent:advisor --reason "Prompt mended" --dir layer --token-file reviewer.token`,
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *provenance.Client, args []string) error {
		lift.Subject = args[0]
		done, err := askLayer[apae.Lift](cmd, client, "lifts", &lift)
		if err != nil {
			return err
		}
		return report(cmd, done, func(t *table) { t.row(done.Subject + " is active, at its initial score.") })
	})
	cmd.Flags().StringVar(&lift.Domain, "domain", "", subjectDomainUsage)
	cmd.Flags().StringVar(&lift.Reason, "reason", "", "why, for the log")
	required(cmd, "reason")
	return cmd
}

func newAssuranceTrustCommand() *cobra.Command {
	var question apae.Question
	cmd := reviewing(&cobra.Command{
		Use:     "trust SUBJECT",
		Short:   "Ask, as an agent, for a signed assertion about one agent or source",
		Example: "  wcad assurance trust urn:wca:source:drugs --dir layer --token-file agent.token",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *provenance.Client, args []string) error {
		question.Subject = args[0]
		issued, err := askLayer[apae.Issued](cmd, client, "assertions", &question)
		if err != nil {
			return err
		}
		x := issued.Claims.Ext
		if x.TrustScore == nil || x.Interactions == nil {
			return errors.New("the layer's answer is not an assertion")
		}
		return report(cmd, issued, func(t *table) {
			t.row("Score", fmt.Sprint(*x.TrustScore))
			t.row("Confidence", fmt.Sprintf("%s (%d interactions)", x.Confidence, *x.Interactions))
			if x.QuarantineUntil != "" {
				t.row("Quarantined until", x.QuarantineUntil)
			}
			t.row("Token", issued.Token)
		})
	})
	cmd.Flags().StringVar(&question.Domain, "domain", "", subjectDomainUsage)
	return cmd
}
