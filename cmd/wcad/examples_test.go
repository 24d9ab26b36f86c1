package main

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"

	"github.com/warrant-ca/wcad/internal/doctest"
)

// invocations returns the arguments of each wcad command in a script. It runs nothing.
func invocations(script string) (all [][]string, err error) {
	file, err := syntax.NewParser().Parse(strings.NewReader(script), "")
	if err != nil {
		return nil, err
	}
	syntax.Walk(file, func(node syntax.Node) bool {
		call, ok := node.(*syntax.CallExpr)
		if !ok {
			return true
		}
		words := make([]string, len(call.Args))
		for i, word := range call.Args {
			words[i] = literal(word)
		}
		if len(words) > 0 && words[0] == "sudo" {
			if words = words[1:]; len(words) > 1 && words[0] == "-u" {
				words = words[2:]
			}
		}
		if len(words) > 0 && path.Base(words[0]) == "wcad" {
			all = append(all, words[1:])
		}
		return true
	})
	return all, nil
}

// literal gives "1" for whatever only a running shell would know.
func literal(word *syntax.Word) string {
	if plain := word.Lit(); plain != "" {
		return plain
	}
	if _, isPipe := word.Parts[0].(*syntax.ProcSubst); !isPipe {
		config := &expand.Config{Env: expand.FuncEnviron(func(string) string { return "1" })}
		if text, err := expand.Literal(config, word); err == nil {
			return text
		}
	}
	return "1"
}

// parseArgs does all that cobra does before it runs a command, and returns that command's path.
func parseArgs(args []string) (string, error) {
	cmd, rest, err := newRootCommand().Find(args)
	if err != nil {
		return "", err
	}
	cmd.InitDefaultHelpFlag()
	if err := cmd.ParseFlags(rest); err != nil {
		return "", err
	}
	if err := cmd.ValidateArgs(cmd.Flags().Args()); err != nil || cmd.Flags().Changed("help") {
		return "", err
	}
	if !doesWork(cmd) {
		return "", errors.New("it names no subcommand")
	}
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if flag.Annotations[environmentAnnotation] != nil { // a variable may supply it
			delete(flag.Annotations, cobra.BashCompOneRequiredFlag)
		}
	})
	return cmd.CommandPath(), errors.Join(cmd.ValidateRequiredFlags(), cmd.ValidateFlagGroups())
}

// doesWork is false for a command that only holds others.
func doesWork(cmd *cobra.Command) bool {
	return !cmd.HasSubCommands() || cmd.HasParent() && cmd.Use != cmd.Name()
}

// parseScript returns the commands that a script uses.
func parseScript(script string) (used []string, errs error) {
	all, errs := invocations(script)
	for _, args := range all {
		name, err := parseArgs(args)
		if used = append(used, name); err != nil {
			errs = errors.Join(errs, fmt.Errorf("wcad %s: %w", strings.Join(args, " "), err))
		}
	}
	return used, errs
}

func TestAWrongExampleIsNoticed(t *testing.T) {
	for script, want := range map[string]string{
		"wcad enlist":                            "unknown command",
		"bin/wcad issuer lst":                    "unknown command",
		"wcad issuer":                            "no subcommand",
		"x=$(sudo -u wcad wcad version --jsn)":   "unknown flag",
		"true | wcad approve --evidence 'a b' &": "accepts 1 arg",
		"wcad approve 1":                         `"evidence" not set`,
		"wcad revoke a \\\n --reason \"sad\"":    "not a reason",
		"wcad approve 1 --evidence 'a":           "closing quote",
	} {
		if _, err := parseScript(script); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", script, err, want)
		}
	}
}

func TestEveryCommandHasAnExampleOfItselfThatParses(t *testing.T) {
	for queue := []*cobra.Command{newRootCommand()}; len(queue) > 0; queue = queue[1:] {
		cmd := queue[0]
		queue = append(queue, cmd.Commands()...)
		used, err := parseScript(cmd.Example)
		if err != nil {
			t.Errorf("the example of %s: %v", cmd.CommandPath(), err)
		} else if doesWork(cmd) && !cmd.Hidden && !slices.Contains(used, cmd.CommandPath()) {
			t.Errorf("%s has no example of itself", cmd.CommandPath())
		}
	}
}

func TestTheManualsBlocksParse(t *testing.T) {
	for _, page := range doctest.Pages(t, "../..") {
		for _, block := range page.Blocks {
			if _, err := parseScript(block.Script); err != nil {
				t.Errorf("%s:%d: %v", page.Name, block.Line, err)
			}
		}
	}
}

// In a sentence a command may be incomplete, but what it names must exist.
func TestTheManualsProseNamesOnlyCommandsAndFlagsThatExist(t *testing.T) {
	mention, name := regexp.MustCompile("`wcad ([^`]+)`"), regexp.MustCompile(`^[a-z]+$`)
	for _, page := range doctest.Pages(t, "../..") {
		for _, match := range mention.FindAllStringSubmatch(page.Prose, -1) {
			if match[1] == "log mirror 1" { // a file's first line
				continue
			}
			cmd, words := newRootCommand(), strings.Fields(match[1])
			for ; len(words) > 0 && cmd.HasSubCommands() && name.MatchString(words[0]); words = words[1:] {
				children := cmd.Commands()
				i := slices.IndexFunc(children, func(c *cobra.Command) bool { return c.Name() == words[0] })
				if i < 0 {
					t.Errorf("%s: %s: no command %s", page.Name, match[0], words[0])
					break
				}
				cmd = children[i]
			}
			cmd.InitDefaultHelpFlag()
			for _, word := range words {
				word, _, _ = strings.Cut(word, "=")
				if flag, isFlag := strings.CutPrefix(word, "--"); isFlag && flag != "" && cmd.Flag(flag) == nil {
					t.Errorf("%s: %s: no flag %s", page.Name, match[0], word)
				}
			}
		}
	}
}
