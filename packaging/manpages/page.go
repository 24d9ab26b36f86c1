package main

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A page is that of one command, such as {"wcad", "issuer", "list"}.
type page struct {
	path    []string
	summary string
}

func (p page) name() string { return strings.Join(p.path, "-") }

var (
	heading = regexp.MustCompile(`(?m)^[A-Z][^\n]*:$`)
	// An item is a flag or a command, and then what it is for.
	flagItem    = regexp.MustCompile(`^ +(-.*?)  +(.*)`)
	commandItem = regexp.MustCompile(`^  (\S+) +(.*)`)
	escaper     = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`, "…", "...", "→", `\(->`)
)

// line returns text that roff will not take for a request.
func line(text string) string { return `\&` + escaper.Replace(text) + "\n" }

// render turns cobra's help into roff, and returns the subcommands that it lists.
func (p page) render(help, source string) (roff string, children []page) {
	description, rest, _ := strings.Cut(help, "\nUsage:\n")
	bodies := heading.Split(rest, -1)
	roff = fmt.Sprintf(".TH %q 1 \"\" %q\n.nh\n.ad l\n.SH NAME\n%s \\- %s\n", strings.ToUpper(p.name()), source, p.name(), escaper.Replace(p.summary))
	roff += ".SH SYNOPSIS\n" + verbatim(bodies[0]) + ".SH DESCRIPTION\n"
	for paragraph := range strings.SplitSeq(strings.TrimSpace(description), "\n\n") {
		if roff += ".PP\n"; strings.Contains("\n"+paragraph, "\n ") || strings.Contains(paragraph, "\t") {
			roff += verbatim(paragraph)
		} else {
			roff += line(strings.ReplaceAll(paragraph, "\n", " "))
		}
	}
	for i, title := range heading.FindAllString(rest, -1) {
		title, body := strings.TrimSuffix(title, ":"), bodies[i+1]
		roff += ".SH " + strings.ToUpper(title) + "\n"
		switch title {
		case "Examples", "Aliases":
			roff += verbatim(body)
		case "Flags", "Global Flags":
			roff += flags(body)
		default:
			for _, child := range p.subcommands(body) {
				roff += fmt.Sprintf(".TP\n.BR %s (1)\n%s", escaper.Replace(child.name()), line(child.summary))
				children = append(children, child)
			}
		}
	}
	if len(p.path) > 1 {
		roff += fmt.Sprintf(".SH SEE ALSO\n.BR %s (1)\n", escaper.Replace(page{path: p.path[:len(p.path)-1]}.name()))
	}
	return roff, children
}

func verbatim(body string) string {
	roff := ".EX\n"
	for text := range strings.SplitSeq(strings.Trim(body, "\n"), "\n") {
		roff += line(strings.TrimPrefix(text, "  "))
	}
	return roff + ".EE\n"
}

func flags(body string) (roff string) {
	for text := range strings.SplitSeq(body, "\n") {
		if item := flagItem.FindStringSubmatch(text); item != nil {
			roff += ".TP\n.B " + line(item[1]) + line(item[2])
		} else if strings.HasPrefix(text, " ") { // the flag's text goes on
			roff += line(strings.TrimSpace(text))
		}
	}
	return roff
}

func (p page) subcommands(body string) (children []page) {
	for text := range strings.SplitSeq(body, "\n") {
		if item := commandItem.FindStringSubmatch(text); item != nil && item[1] != "help" {
			children = append(children, page{slices.Concat(p.path, item[1:2]), item[2]})
		}
	}
	return children
}
