package lineage

import (
	"fmt"
	"io"
	"strconv"
	"strings"
)

// WriteDOT writes the lineage as a Graphviz graph, in which data flows along the arrows.
func (l *Lineage) WriteDOT(w io.Writer) error {
	var out strings.Builder
	out.WriteString("digraph lineage {\n  rankdir=LR;\n  node [shape=box, color=red, style=dashed]; // a token that is missing\n")
	for _, step := range l.Steps {
		// Each line says what it is, so that no agent's text can pass for another line.
		label, shape, colour := []string{"action: " + step.Action, "agent: " + step.Agent}, "box", "black"
		for _, transformation := range step.Transformations {
			label = append(label, "transformation: "+transformation)
		}
		if step.Source != "" {
			label, shape = append(label, "source: "+step.Source, fmt.Sprintf("warrant: %g", step.Warrant)), "cylinder"
		}
		if !step.Verified {
			label, colour = append(label, "not verified"), "red"
		}
		fmt.Fprintf(&out, "  %s [label=%s, shape=%s, color=%s, style=solid];\n", quote(step.ID), quote(label...), shape, colour)
		for _, parent := range step.Parents {
			fmt.Fprintf(&out, "  %s -> %s;\n", quote(parent), quote(step.ID))
		}
	}
	_, err := io.WriteString(w, out.String()+"}\n")
	return err
}

// quote returns a DOT string that Graphviz draws as Go would spell each line. It
// would otherwise act on \n, \r and \N, and decode entities such as &#10;.
func quote(lines ...string) string {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;")
	escaped := make([]string, len(lines))
	for i, line := range lines {
		spelt := strconv.Quote(line)
		escaped[i] = escape.Replace(spelt[1 : len(spelt)-1])
	}
	return `"` + strings.Join(escaped, `\n`) + `"`
}
