package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/warrant-ca/wcad/internal/plaintext"
)

// reports gives a command the --json flag that report reads.
func reports(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print the result as JSON")
	return cmd
}

func wantsJSON(cmd *cobra.Command) bool {
	asked, err := cmd.Flags().GetBool("json")
	return err == nil && asked
}

// report prints a command's result: as JSON if asked, and else by text.
func report[T any](cmd *cobra.Command, result T, text func(*table)) error {
	if wantsJSON(cmd) {
		return printJSON(cmd, result)
	}
	t := newTable(cmd.OutOrStdout())
	text(t)
	return t.out.Flush()
}

// printJSON prints a line of JSON in which nothing can act on a terminal.
func printJSON[T any](cmd *cobra.Command, value T) error {
	var line bytes.Buffer
	encoder := json.NewEncoder(&line)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	_, err := cmd.OutOrStdout().Write(plaintext.JSON(line.Bytes()))
	return err
}

// A table prints lines whose cells line up.
type table struct{ out *tabwriter.Writer }

func newTable(w io.Writer) *table { return &table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)} }

func (t *table) row(cells ...string) {
	clean := make([]string, len(cells))
	for i, cell := range cells {
		clean[i] = plain(cell)
	}
	fmt.Fprintln(t.out, strings.Join(clean, "\t"))
}

// note tells the user something that is not the result.
func note(cmd *cobra.Command, format string, args ...any) {
	fmt.Fprintln(cmd.ErrOrStderr(), plain(fmt.Sprintf(format, args...)))
}

// plain keeps other people's text from acting on the terminal.
func plain(s string) string { return plaintext.Line(s) }

// when formats a time for a table.
func when(t time.Time) string {
	if t.IsZero() {
		return "-"
	}
	return t.UTC().Format(time.RFC3339)
}
