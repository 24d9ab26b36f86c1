package ceremony

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/warrant-ca/wcad/internal/keystore"
	"github.com/warrant-ca/wcad/warrant"
)

// A page is text for people: sentences, and indented rows that line up.
type page struct {
	text strings.Builder
	out  *tabwriter.Writer
}

func newPage() *page {
	p := new(page)
	p.out = tabwriter.NewWriter(&p.text, 0, 0, 2, ' ', 0)
	return p
}

// say starts a paragraph.
func (p *page) say(format string, args ...any) {
	fmt.Fprintf(p.out, "\n%s\n", wrap(flatten(fmt.Sprintf(format, args...))))
}

func (p *page) row(label, value string) {
	fmt.Fprintf(p.out, "  %s\t%s\n", flatten(label), flatten(value))
}

func (p *page) String() string {
	_ = p.out.Flush() // a strings.Builder cannot fail
	var text strings.Builder
	for line := range strings.Lines(strings.TrimPrefix(p.text.String(), "\n")) {
		text.WriteString(strings.TrimRight(line, " \n") + "\n")
	}
	return text.String()
}

// flatten keeps other people's text from forging lines or steering a terminal.
func flatten(text string) string {
	if isPlain(text) {
		return text
	}
	return fmt.Sprintf("%+q", text)
}

func wrap(text string) string {
	var lines []string
	for word := range strings.FieldsSeq(text) {
		if last := len(lines) - 1; last >= 0 && len(lines[last])+len(word) < 78 {
			lines[last] += " " + word
		} else {
			lines = append(lines, word)
		}
	}
	return strings.Join(lines, "\n")
}

// String says in plain words all that the plan will do.
func (p *Plan) String() string {
	out, plan := newPage(), p.plan
	out.say("Plan %s, for the root %s", plan.name(), plan.subject().Name())
	plan.describe(out)
	out.say("The plan:")
	out.row("Needs", plan.approvers().String())
	out.row("Operator", plan.Operator.Fingerprint())
	out.row("Made", stamp(plan.Created))
	out.row("Expires", stamp(plan.Expires))
	if root := plan.current(); root != nil {
		out.row("Root key", root.key().ID())
		out.row("Follows", plan.Previous.fingerprint())
	}
	out.say("Fingerprint, to read aloud:")
	fmt.Fprintf(out.out, "\n    %s\n", p.Fingerprint())
	return out.String()
}

func (p *plan) describe(out *page) {
	root := p.current()
	switch p.Kind {
	case Root:
		out.say("Make a new root, with a new key on the blank token %q:", p.NewToken)
		p.NewRoot.describe(out)
	case Rollover:
		out.say("Make a new root to succeed %s, with a new key on the blank token %q:", p.Root.Name(), p.NewToken)
		p.NewRoot.describe(out)
		out.say("%s certifies the new root until %s, so that whoever trusts the old one accepts the new. It goes on answering for what it has certified.",
			p.Root.Name(), stamp(earliest(p.NewRoot.ValidUntil, root.Root.X509.NotAfter)))
	case Domain:
		p.describeCertify(out)
	case Revoke:
		p.describeRevoke(out)
	case Reshare:
		out.say("Give the root a new secret, and the token %s new PINs. The present shares, of %s, will no longer open it.", root.Token, root.Quorum.roster)
		if root.hasBackup() {
			out.say("A new backup is written. The old shares still open the old backup, so every copy of that must be destroyed.")
		}
	case Restore:
		out.say("Put a copy of the root's key on the blank token %q, from its backup. It replaces the token %s, which the same shares open for as long as it exists.", p.NewToken, root.Token)
	}
	if q := p.NewQuorum; q != nil {
		out.say("Deal new shares, so that any %d of these %d custodians can use %s. Each must confirm their share before this takes effect.",
			q.Threshold, len(q.Custodians), p.subject().Name())
		for _, m := range q.Custodians {
			out.row(m.Name, m.Key.Fingerprint()+describeChange(root, m))
		}
	}
	p.describeStatus(out)
}

func describeChange(root *rootState, m member) string {
	switch {
	case root == nil || slices.Contains(root.Quorum.Custodians, m):
		return ""
	case root.Quorum.number(m.Name) != 0:
		return "  NEW KEY"
	}
	return "  NEW"
}

func (c profile) describe(out *page) {
	out.row("Name", string(c.ID))
	out.row("Organization", c.Organization)
	out.row("Basis", c.Basis)
	out.row("Domains", describeScope(c.Scope))
	out.row("Valid until", stamp(c.ValidUntil))
}

func (r newRoot) describe(out *page) {
	r.profile.describe(out)
	if r.Backup {
		out.row("Backup", "yes: a file that a quorum's shares can open")
	} else {
		out.row("Backup", "NONE: if the token is lost, so is the root")
	}
}

func describeScope(scope warrant.Scope) string {
	if slices.Contains(scope, warrant.AllDomains) {
		return "ALL domains"
	}
	var names []string
	for _, domain := range scope {
		names = append(names, domain.Name())
	}
	return strings.Join(names, ", ")
}

func (p *plan) describeCertify(out *page) {
	c, earlier := p.Certify, p.Before.certificates()
	what := "Certify a new Domain WCA"
	if slices.ContainsFunc(earlier, hasKey(c.Key)) {
		what = "Renew a Domain WCA with its present key"
	} else if slices.ContainsFunc(earlier, func(e warrant.WCACertificate) bool { return e.ID == c.ID }) {
		what = "Certify a NEW KEY for a Domain WCA"
	}
	out.say("%s. Whoever holds this key can vouch for sources in these domains:", what)
	c.describe(out)
	out.row("Key", c.Key.ID())
}

func (p *plan) describeRevoke(out *page) {
	certificates := p.current().issued(hasKey(p.Revoke.Key))
	out.say("REVOKE a WCA's key, for good. Every warrant under it will fail:")
	out.row("Name", string(certificates[0].ID))
	out.row("Key", p.Revoke.Key.ID())
	out.row("Reason", string(p.Revoke.Reason))
	for _, c := range certificates {
		out.row("Certificate", c.Serial().String())
	}
	for _, other := range p.Before {
		if other.id() != p.Root && len(other.issued(hasKey(p.Revoke.Key))) > 0 {
			out.say("The root %s has certified this key too, and needs a revoke ceremony of its own.", other.id().Name())
		}
	}
}

func (p *plan) describeStatus(out *page) {
	until, root := p.StatusUntil, p.current()
	if p.NewRoot != nil {
		until = earliest(until, p.NewRoot.ValidUntil)
	} else {
		until = earliest(until, root.Root.X509.NotAfter)
	}
	out.say("Sign a new list of revoked WCAs (CRL):")
	if p.Kind == Rollover { // both roots sign one, and neither outlasts its root
		out.row("Valid until", stamp(until)+", from "+p.NewRoot.ID.Name())
		out.row("", stamp(earliest(p.StatusUntil, root.Root.X509.NotAfter))+", from "+p.Root.Name())
	} else {
		out.row("Valid until", stamp(until))
	}
	if p.PublicURL != "" {
		out.row("Published at", string(p.PublicURL))
	}
	switch {
	case p.Delegate.IsZero():
	case root != nil && root.delegateKey() == p.Delegate:
		out.row("OCSP delegate", p.Delegate.ID()+", renewed")
	default:
		out.row("OCSP delegate", p.Delegate.ID()+", a NEW KEY")
		out.say("The delegate tells verifiers, in the root's name, which WCAs are revoked.")
	}
	if !p.LogKey.IsZero() {
		if root == nil || root.logKey() != p.LogKey {
			out.say("Certify a NEW KEY, %s, to sign the CA's transparency log until the root ends.", p.LogKey.ID())
		} else if p.NewRoot != nil {
			out.say("The new root certifies the transparency log's present key, %s.", p.LogKey.ID())
		}
	}
}

// Minutes returns the ceremony's record in plain words, with lines to sign on paper.
func (t *Transcript) Minutes() string {
	out, r := newPage(), t.record
	out.say("MINUTES OF KEY CEREMONY %s", t.Name())
	out.row("Root", string(r.Plan.subject()))
	out.row("Time", stamp(r.Time))
	out.row("Software", r.Software)
	out.row("Operator", r.Plan.Operator.Fingerprint())
	out.row("Plan", r.Plan.id().fingerprint())
	out.row("Transcript", hash(t.Hash).fingerprint())
	if t.Sequence > 1 {
		out.row("Follows", r.Plan.Previous.fingerprint())
	}
	out.say("RESOLVED AND DONE")
	r.Plan.describe(out)

	out.say("APPROVED BY (%s)", r.Plan.approvers())
	describeConsents(out, r.Approvals, r.Plan.approvers())
	if q := r.Plan.NewQuorum; q != nil {
		out.say("NEW SHARES CONFIRMED BY")
		describeConsents(out, r.Confirmations, *q)
	}
	for _, key := range r.Keys {
		root := r.After[r.After.index(key.Root)]
		crl := root.crl()
		out.say("SIGNED BY %s", key.Root.Name())
		out.row("Key", root.key().ID())
		out.row("Token", key.Token.String())
		out.row("Read back", describeAttributes(key.Attributes))
		out.row("Quorum", root.Quorum.id().fingerprint())
		out.row("CRL", fmt.Sprintf("number %d, with %d revoked", crl.Number, len(crl.RevokedCertificateEntries)))
	}
	out.say("FILES WRITTEN (SHA-256)")
	for _, name := range slices.Sorted(maps.Keys(r.Outputs)) {
		out.row(name, r.Outputs[name].String())
	}
	out.say("We, the undersigned, took part in this ceremony, and these minutes are true.")
	var signers []string
	for _, c := range slices.Concat(r.Approvals, r.Confirmations) {
		if !slices.Contains(signers, c.Custodian) {
			signers = append(signers, c.Custodian)
		}
	}
	for _, name := range append(signers, "Operator", "Witness") {
		out.row("", "")
		out.row(name, strings.Repeat("_", 34)+"  Date "+strings.Repeat("_", 12))
	}
	return out.String()
}

func describeConsents(out *page, consents []consent, r roster) {
	for _, c := range consents {
		how := r.Custodians[r.number(c.Custodian)-1].Key.Fingerprint()
		if c.Paper {
			how = "with a PAPER share and no SSH key"
		}
		out.row(c.Custodian, c.Time.UTC().Format("2006-01-02 15:04")+"  "+how)
	}
}

// describeAttributes speaks of a key that has passed checkKeys.
func describeAttributes(a keystore.Attributes) string {
	switch {
	case !a.Local:
		return "sensitive, not extractable, restored from its backup"
	case a.NeverExtractable:
		return "sensitive, never extractable, made on the token"
	}
	return "sensitive, not extractable since its backup, made on the token"
}
