package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/api"
	"github.com/warrant-ca/wcad/registry"
)

func newApproveCommand() *cobra.Command {
	var evidence string
	cmd := operating(&cobra.Command{
		Use:     "approve ID --evidence TEXT",
		Short:   "Record your audit of an enrolment",
		Long:    "With the last approval needed, the CA issues the certificate. The evidence stays private.",
		Example: `  wcad approve 3f1c… --evidence "Mandate checked against the official register; key id confirmed by phone"`,
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		e, err := client.Approve(cmd.Context(), args[0], evidence)
		return reportEnrolment(cmd, e, err)
	})
	cmd.Flags().StringVar(&evidence, "evidence", "", "what you checked, and how")
	required(cmd, "evidence")
	return cmd
}

func newRejectCommand() *cobra.Command {
	var reason string
	cmd := operating(&cobra.Command{
		Use:     "reject ID... --reason TEXT",
		Short:   "Turn enrolments down",
		Example: `  wcad reject 3f1c… --reason "No mandate in this domain"`,
		Args:    cobra.MinimumNArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, ids []string) error {
		for _, id := range ids {
			e, err := client.Reject(cmd.Context(), id, reason)
			if err := reportEnrolment(cmd, e, err); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Flags().StringVar(&reason, "reason", "", "why; the applicant is shown this")
	required(cmd, "reason")
	return cmd
}

func newEnrolmentCommand() *cobra.Command {
	var state string
	list := operating(&cobra.Command{
		Use:     "list",
		Short:   "List enrolments, oldest first",
		Example: "  wcad enrolment list --state rejected",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, client *api.Client, _ []string) error {
		all := []registry.Enrolment{}
		for after := ""; ; after = all[len(all)-1].ID {
			page, err := client.Enrolments(cmd.Context(), registry.State(strings.ToLower(state)), after)
			if err != nil {
				return err
			}
			if all = append(all, page...); len(page) == 0 {
				break
			}
		}
		return report(cmd, all, func(t *table) {
			t.row("ID", "KIND", "APPROVALS", "SOURCE", "DOMAIN", "ORGANIZATION", "REVOKED BEFORE")
			for _, e := range all {
				t.row(e.ID, string(e.Kind), approvals(e), e.SourceID.Name(), e.Domain.Name(), e.Organization, string(e.RevokedFor))
			}
		})
	})
	list.Flags().StringVar(&state, "state", string(registry.Pending), "pending, approved, issued or rejected")

	show := operating(&cobra.Command{
		Use:     "show ID",
		Short:   "Show an enrolment with its audits",
		Example: "  wcad enrolment show 3f1c…",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, client *api.Client, args []string) error {
		e, err := client.Enrolment(cmd.Context(), args[0])
		return reportEnrolment(cmd, e, err)
	})
	cmd := group("enrolment", "See the audit queue", list, show)
	cmd.Aliases = []string{"enrollment"}
	return cmd
}

func approvals(e registry.Enrolment) string { return fmt.Sprintf("%d of %d", e.Approvals, e.Required) }

func reportEnrolment(cmd *cobra.Command, e registry.Enrolment, err error) error {
	if err != nil {
		return err
	}
	meaning := map[registry.Kind]string{
		registry.New:      "a source id that nobody has",
		registry.Renewal:  "the source's own key",
		registry.Rotation: "endorsed by the source's key " + e.EndorsedBy,
		registry.Recovery: "NO KEY links this to the source that had this id; only the audit shows who is asking",
	}
	return report(cmd, e, func(t *table) {
		t.row("id", e.ID)
		t.row("state", string(e.State))
		t.row("kind", fmt.Sprintf("%s: %s", e.Kind, meaning[e.Kind]))
		t.row("source", string(e.SourceID))
		if e.RevokedFor != "" {
			t.row("REVOKED BEFORE", fmt.Sprintf("for %s, at %s", e.RevokedFor, when(e.RevokedAt)))
		}
		t.row("domain", e.Domain.Name())
		t.row("organization", e.Organization)
		t.row("basis", e.Basis)
		for _, host := range e.Hosts {
			t.row("TLS host", host)
		}
		t.row("key id", e.PublicKey.ID())
		t.row("submitted", when(e.SubmittedAt))
		t.row("approvals", approvals(e))
		for _, audit := range e.Audits {
			label := "audit"
			if audit.Void {
				label = "audit (auditor since revoked)"
			}
			t.row(label, fmt.Sprintf("%s, %s: %s", audit.Auditor, when(audit.Time), audit.Evidence))
		}
		switch e.State {
		case registry.Issued:
			t.row("serial", e.Serial.String())
		case registry.Rejected:
			t.row("rejection", e.Rejection)
		}
	})
}
