package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"

	sdk "github.com/modelcontextprotocol/go-sdk/mcp"
	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/httpd"
	"github.com/warrant-ca/wcad/provenance/mcp"
	"github.com/warrant-ca/wcad/provenance/witness"
)

type replayFlags struct {
	policy, out     string
	seed            uint64
	listen, urlFile string
	stdio           bool
}

func newWitnessReplayCommand() *cobra.Command {
	var f replayFlags
	cmd := &cobra.Command{
		Use:   "replay DIR [--policy F]",
		Short: "Run a bundle's trace, or a live agent, against the recorded answers",
		Long: `Runs each call through the policy and the seeded fault schedule again, and answers it
from the bundle. No source is contacted. It exits 0 if that gives the bundle's root,
and else 1, with what moved.

With --listen or --stdio a live agent makes the calls, in place of the trace. The replay
ends at the agent's final step, at the end of its input, or when interrupted.`,
		Example: `  wcad witness replay run_42 --policy policy.toml
  wcad witness replay run_42 --policy policy.toml --listen 127.0.0.1:8470`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			outcome, err := f.replay(cmd, args[0])
			if _, bad := errors.AsType[*witness.Problem](err); bad {
				return refused(err)
			} else if err != nil {
				return err
			}
			if f.stdio {
				cmd.SetOut(cmd.ErrOrStderr()) // standard output is the agent's
			}
			if err = report(cmd, outcome, func(t *table) { outcomeRows(t, outcome) }); err == nil && !outcome.OK {
				err = refused(errors.New("the replay drifted from the recorded run"))
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.policy, "policy", "", "the policy `file`, if the run had one")
	flags.Uint64Var(&f.seed, "seed", 0, "draw the faults from this `number`, in place of the recorded seed")
	flags.StringVar(&f.out, "out", "", "write the replay's own bundle, with its drift report, to this new `folder`")
	flags.StringVar(&f.listen, "listen", "", "serve a live agent as a layer does, at this loopback `HOST:PORT`")
	flags.StringVar(&f.urlFile, "url-file", "", "with --listen, write the address to this `file` once it is ready")
	flags.BoolVar(&f.stdio, "stdio", false, "serve a live agent over MCP on standard input and output")
	cmd.MarkFlagsMutuallyExclusive("listen", "stdio")
	return reports(cmd)
}

func (f *replayFlags) replay(cmd *cobra.Command, dir string) (_ *witness.Outcome, err error) {
	var terms witness.Terms
	if cmd.Flags().Changed("seed") {
		terms.Seed = &f.seed
	}
	if cmd.Flags().Changed("policy") {
		if terms.Policy, err = readPolicy(f.policy); err != nil {
			return nil, err
		}
	}
	if entries, _ := os.ReadDir(f.out); len(entries) > 0 { // found out before an agent has run
		return nil, fmt.Errorf("%s is not empty, and a bundle replaces nothing; name a new folder", f.out)
	}
	replay, err := witness.Open(dir, terms)
	if err != nil {
		return nil, err
	}
	if !f.stdio && f.listen == "" {
		replay.Trace()
	} else if err := f.serve(cmd, replay); err != nil {
		return nil, err
	}
	return replay.Finish(f.out)
}

// readPolicy returns the file's exact bytes, which its digest covers.
func readPolicy(path string) ([]byte, error) {
	const limit = 1 << 20
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("the policy: %w", err)
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit+1)) // the parser refuses the excess
}

func (f *replayFlags) serve(cmd *cobra.Command, replay *witness.Replay) error {
	ctx, stop := untilSignal(cmd)
	defer stop()
	tools := mcp.NewServer(replay, nil)
	if f.stdio {
		return runOnStdio(ctx, tools)
	}
	l, address, err := listen(f.listen, nil)
	if err != nil {
		return err
	}
	defer l.Close()
	if !onLoopback(l) {
		return errors.New("a replay asks for no token, so it listens on loopback only")
	}
	if f.urlFile != "" {
		if err := durable.Replace(f.urlFile, []byte(address+"\n"), 0o644); err != nil {
			return err
		}
	}
	note(cmd, "Replaying at %s, until the agent's final step or an interrupt.", address)
	ctx, end := context.WithCancel(ctx)
	defer end()
	go func() {
		select {
		case <-replay.Ended():
			end()
		case <-ctx.Done():
		}
	}()
	mux := http.NewServeMux()
	mux.Handle("/", replay)
	mux.Handle("/mcp", sdk.NewStreamableHTTPHandler(func(*http.Request) *sdk.Server { return tools }, &sdk.StreamableHTTPOptions{Stateless: true, JSONResponse: true}))
	return httpd.Server{Handler: notFromBrowsers(mux), Log: slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))}.Serve(ctx, l)
}

// notFromBrowsers keeps a web page, even one that rebinds its name, from a server that has no tokens.
func notFromBrowsers(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, _ := net.SplitHostPort(r.Host)
		if r.Header.Get("Origin") != "" || !strings.EqualFold(host, "localhost") && !net.ParseIP(host).IsLoopback() {
			http.Error(w, "a replay serves programs on this machine only", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func outcomeRows(t *table, o *witness.Outcome) {
	if o.OK {
		t.row("replay", "reached the same root")
		summaryRows(t, o.Summary)
		return
	}
	t.row("DRIFT", "AT", "RECORDED", "REPLAYED")
	for _, issue := range o.Issues {
		at := "-"
		if issue.Index != nil {
			at = fmt.Sprint(*issue.Index)
		}
		t.row(issue.Kind, at, issue.Expected, issue.Actual)
	}
}
