package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/jsonl"
	"github.com/warrant-ca/wcad/internal/plaintext"
	"github.com/warrant-ca/wcad/provenance/attestlog"
	"github.com/warrant-ca/wcad/warrant"
)

func newLogCommand() *cobra.Command {
	export := inLayerDir(&cobra.Command{
		Use:     "export --dir DIR",
		Short:   "Print a layer's log as JSON Lines; the layer may be running",
		Example: "  wcad log export --dir layer | wcad log verify --root root.json",
		Args:    cobra.NoArgs,
	}, func(cmd *cobra.Command, dir string, _ []string) error {
		return attestlog.Export(dir, cmd.OutOrStdout())
	})
	return group("log", "Export, read and verify a layer's attestation log", export, newLogShowCommand(), newLogVerifyCommand())
}

// A logFilter chooses entries. An empty field matches any.
type logFilter struct {
	from, to             uint64
	agent, source, event string
}

// A shownContext is as much of an entry's context as a line shows.
type shownContext struct {
	Event    string   `json:"event"`
	LoggedAt string   `json:"logged_at"`
	AgentID  string   `json:"agent_id"`
	Reason   string   `json:"reason"`
	Warrant  *float64 `json:"warrant"`
}

func newLogShowCommand() *cobra.Command {
	var dir string
	var filter logFilter
	var limits warrant.Limits
	cmd := &cobra.Command{
		Use:   "show [--dir DIR | FILE]",
		Short: "List a log's entries, without verifying them",
		Example: `  wcad log show --dir layer --event rejected
  wcad log show --entry 42 --json export.jsonl | jq -r .response`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if filter.source != "" {
				id, err := warrant.ParseSourceID(filter.source)
				if filter.source = string(id); err != nil {
					return err
				}
			}
			var in io.ReadCloser
			if dir != "" && len(args) == 0 {
				exported, w := io.Pipe()
				go func() { w.CloseWithError(attestlog.ExportFrom(dir, filter.from, w)) }()
				in = exported
			} else if in, err = openInput(cmd, args); err != nil {
				return err
			}
			defer in.Close()
			out := bufio.NewWriter(cmd.OutOrStdout())
			return errors.Join(filter.show(jsonl.NewReader(in, 2*limits.MaxDocument()), out, wantsJSON(cmd)), out.Flush())
		},
	}
	layerDirFlag(cmd, &dir)
	limitFlags(cmd, &limits)
	flags := cmd.Flags()
	flags.Uint64Var(&filter.from, "from", 0, "start at this entry `number`")
	flags.Uint64Var(&filter.to, "to", 0, "end at this entry `number`")
	flags.Func("entry", "show only the entry with this `number`", func(typed string) (err error) {
		if filter.from, err = strconv.ParseUint(typed, 10, 64); err != nil || filter.from == 0 {
			return errors.New("entries are numbered from 1")
		}
		filter.to = filter.from
		return nil
	})
	flags.StringVar(&filter.agent, "agent", "", "only entries about the agent with this `id`")
	flags.StringVar(&filter.source, "source", "", "only entries about the source with this `id`")
	flags.StringVar(&filter.event, "event", "", "only this `event`: request, write, delivered, rejected, reviewed, …")
	return reports(cmd)
}

func (f logFilter) show(documents *jsonl.Reader, out io.Writer, asJSON bool) error {
	var entries warrant.LogReader
	if f.to == 0 {
		f.to = math.MaxUint64
	}
	for shown := false; ; {
		batch, err := documents.Next()
		switch ended := errors.Is(err, io.EOF); {
		case ended && !shown && f.from == f.to:
			return refused(fmt.Errorf("there is no such entry %d", f.from))
		case ended:
			return nil
		case err != nil:
			return err
		}
		for _, document := range batch {
			var c shownContext
			e, err := entries.Read(document.Data)
			if errors.Is(err, warrant.BadEntryHash) { // whoever looks into a bad log needs to see it
				e = new(warrant.LogEntry)
				err = e.UnmarshalJSON(document.Data)
			}
			if err == nil {
				err = json.Unmarshal(e.Context, &c)
			}
			switch {
			case document.TooLong:
				return refused(fmt.Errorf("line %d: %w: the line is past the limit", document.Line, warrant.TooLarge))
			case err != nil:
				return refused(fmt.Errorf("line %d: %w", document.Line, err))
			case e.SequenceNumber > f.to && shown:
				return nil
			case !f.matches(e, c):
			case asJSON:
				shown = true
				fmt.Fprintf(out, "%s\n", plaintext.JSON(e.AppendJSON(nil)))
			default:
				shown = true
				fmt.Fprintln(out, plain(entryLine(e, c)))
			}
		}
	}
}

func (f logFilter) matches(e *warrant.LogEntry, c shownContext) bool {
	agent := c.AgentID
	if e.Warrant != nil {
		agent = e.Warrant.Attestation.AgentID
	}
	return f.from <= e.SequenceNumber && e.SequenceNumber <= f.to && (f.agent == "" || f.agent == agent) &&
		(f.source == "" || f.source == string(e.SourceID)) && (f.event == "" || f.event == c.Event)
}

func entryLine(e *warrant.LogEntry, c shownContext) string {
	var about []string
	for _, part := range []string{c.AgentID, e.SourceID.Name(), c.Reason} {
		if part != "" {
			about = append(about, part)
		}
	}
	if c.Warrant != nil {
		about = append(about, fmt.Sprintf("warrant %g", *c.Warrant))
	}
	text := e.Query
	if e.Response != nil {
		text = e.Response
	}
	if runes := []rune(string(text[:min(len(text), 400)])); len(runes) > 60 {
		about = append(about, string(runes[:60])+"…")
	} else if len(runes) > 0 {
		about = append(about, string(runes))
	}
	at := c.LoggedAt
	if parsed, err := warrant.ParseTimestamp(at); err == nil {
		at = when(parsed.Time())
	}
	return strings.TrimRight(fmt.Sprintf("%6d  %s  %-10s  %s", e.SequenceNumber, at, c.Event, strings.Join(about, "  ")), " ")
}
