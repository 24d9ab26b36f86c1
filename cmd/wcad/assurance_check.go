package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/apae"
	"github.com/warrant-ca/wcad/internal/apae/behaviour"
	"github.com/warrant-ca/wcad/internal/apae/ect"
	"github.com/warrant-ca/wcad/internal/apae/lineage"
	"github.com/warrant-ca/wcad/internal/jws"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/attestlog"
)

// archiveFlags say where tokens come from, and what they must prove.
type archiveFlags struct {
	level ect.Level
	keys  []string
	dir   string
}

func (f *archiveFlags) declare(cmd *cobra.Command) {
	cmd.Flags().TextVar(&f.level, "min-level", ect.L2, "the `level` that every token must reach: L1 unsigned, L2 signed, L3 signed and in a log")
	cmd.Flags().StringArrayVar(&f.keys, "key", nil, "a `file` of public keys that sign tokens, as PEM or a JWK Set; may be repeated")
	cmd.Flags().StringVar(&f.dir, "dir", "", "read the log in your own layer's `folder`, and take its word on keys")
	cmd.MarkFlagsMutuallyExclusive("dir", "key")
}

func (f *archiveFlags) open(cmd *cobra.Command, args []string) (io.ReadCloser, error) {
	if f.dir == "" {
		return openInput(cmd, args)
	}
	if len(args) > 0 {
		return nil, errors.New("give either --dir or a file")
	}
	in, out := io.Pipe()
	go func() { out.CloseWithError(attestlog.Export(f.dir, out)) }()
	return in, nil
}

func (f *archiveFlags) read(cmd *cobra.Command, args []string) (*apae.Archive, error) {
	keys, err := jws.ReadKeys(f.keys...)
	if err != nil {
		return nil, err
	}
	in, err := f.open(cmd, args)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	archive, err := apae.ReadArchive(in, apae.Bar{Level: f.level, Keys: keys, OwnLog: f.dir != ""})
	if err != nil {
		return nil, unfit(err)
	}
	if f.level == ect.L1 && keys == nil && f.dir == "" {
		note(cmd, "At L1 with no --key, no signature is checked.")
	}
	return archive, nil
}

func newAssuranceCheckCommand() *cobra.Command {
	var tokens archiveFlags
	var specFile string
	var specKeys []string
	var window time.Duration
	cmd := reports(&cobra.Command{
		Use:   "check --spec FILE [ECTS]",
		Short: "Check an agent's tokens against its behaviour specification, offline",
		Long: `Reads Execution Context Tokens, one to a line, or the export of a layer's log, and
prints the claims of the compliance check as JSON. Exit status 1 means a violation,
or a token that does not reach the level.`,
		Example: "  wcad assurance check --spec firewall.json --key firewall.pub tokens.txt",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if window < 0 {
				return errors.New("--checkpoint-window cannot be negative")
			}
			spec, err := readSpec(specFile, specKeys)
			if err != nil {
				return err
			}
			archive, err := tokens.read(cmd, args)
			if err != nil {
				return err
			}
			own, others, err := archive.TokensOf(spec.Agent)
			if err != nil {
				return refused(err)
			}
			if others > 0 {
				note(cmd, "Passed over %d tokens that are not actions of %s.", others, spec.Agent)
			}
			claims, now := spec.Audit(own, window), time.Now()
			claims.Issuer, claims.ID, claims.IssuedAt, claims.Expires = "urn:wcad:assurance-check", ect.NewID(), now.Unix(), now.Add(time.Hour).Unix()
			if err := printJSON(cmd, claims); err != nil {
				return err
			}
			if v := claims.Ext.Violations; len(v) > 0 {
				return refused(fmt.Errorf("violations: %d; the first: %s", len(v), v[0].Description))
			}
			return nil
		},
	})
	cmd.Flags().StringVar(&specFile, "spec", "", "the behaviour specification's `file`")
	cmd.Flags().StringArrayVar(&specKeys, "spec-key", nil, "a `file` of public keys, one of which must have signed the specification")
	cmd.Flags().DurationVar(&window, "checkpoint-window", behaviour.CheckpointWindow, "how long a checkpoint counts")
	tokens.declare(cmd)
	cmd.Flags().Lookup("json").Usage = "accepted as on other commands; the result is always JSON"
	required(cmd, "spec")
	return cmd
}

func readSpec(path string, keyFiles []string) (*behaviour.Spec, error) {
	keys, err := jws.ReadKeys(keyFiles...)
	if err != nil {
		return nil, err
	}
	text, err := textfile.Read(path, behaviour.MaxSpecSize)
	if err != nil {
		return nil, err
	}
	var spec *behaviour.Spec
	document, err := jws.ParseDocument(text)
	if err == nil {
		spec, err = behaviour.ParseSpec(document)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if keys != nil && !document.SignedBy(keys...) {
		return nil, refused(fmt.Errorf("%s: no --spec-key has signed it as it now is", path))
	}
	return spec, nil
}

func newAssuranceLineageCommand() *cobra.Command {
	var tokens archiveFlags
	var dot bool
	cmd := reports(&cobra.Command{
		Use:   "lineage JTI|OUT_HASH [LOG]",
		Short: "Say who touched a piece of data, how, and with what warrant",
		Long: `Walks from a token, or from the first token with that out_hash, to its roots.
Exit status 1 means that the chain is not complete.`,
		Example: "  wcad assurance lineage --dir layer --dot 7d1c0a52-3b0e-4c57-9a55-0f6d7f1b2c11 | dot -Tsvg > lineage.svg",
		Args:    cobra.RangeArgs(1, 2),
		RunE: func(cmd *cobra.Command, args []string) error {
			archive, err := tokens.read(cmd, args[1:])
			if err != nil {
				return err
			}
			l, err := archive.Trace(args[0])
			if err != nil {
				return refused(err)
			}
			if dot {
				err = l.WriteDOT(cmd.OutOrStdout())
			} else {
				err = report(cmd, l, func(t *table) { printLineage(t, l) })
			}
			if err == nil && !l.Complete {
				err = refused(fmt.Errorf("the chain is not complete: %s", l.Faults[0]))
			}
			return err
		},
	})
	cmd.Flags().BoolVar(&dot, "dot", false, "print a Graphviz graph")
	cmd.MarkFlagsMutuallyExclusive("dot", "json")
	tokens.declare(cmd)
	return cmd
}

func printLineage(t *table, l *lineage.Lineage) {
	t.row("Agents", strings.Join(l.Agents, ", "))
	t.row("Sources", strings.Join(l.Sources, ", "))
	t.row("Transformations", strings.Join(l.Transformations, ", "))
	t.row("Complete", fmt.Sprint(l.Complete))
	for _, fault := range l.Faults {
		t.row("Fault", fault)
	}
	t.row("Warrant", fmt.Sprint(l.Warrant))
	t.row()
	t.row("TOKEN", "TIME", "AGENT", "ACTION", "SOURCE")
	for _, step := range l.Steps {
		t.row(step.ID, when(step.At), step.Agent, step.Action, step.Source)
	}
}
