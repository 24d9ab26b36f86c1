package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/textfile"
)

// maxGatewayFile holds over a thousand routes. Parsed, YAML can take 200 times its size.
const maxGatewayFile = 256 << 10

// read lays a file's settings over s.
func (s *gatewaySettings) read(path string) error {
	text, err := textfile.Read(path, maxGatewayFile)
	if err != nil {
		return err
	}
	if err := s.decode(text); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	s.resolve(filepath.Dir(path))
	return nil
}

func (s *gatewaySettings) decode(text []byte) error {
	if err := checkCharacters(text); err != nil {
		return err
	}
	var tree yaml.Node
	if err := yaml.Unmarshal(text, &tree); err != nil {
		return yamlMistake(err)
	}
	if err := checkWholeNumbers(&tree); err != nil {
		return err
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	decoder.KnownFields(true)
	switch err := decoder.Decode(s); {
	case errors.Is(err, io.EOF):
		return nil
	case s.Version > 1:
		return fmt.Errorf("it is of version %d, and this wcad reads version 1", s.Version)
	case err != nil:
		return yamlMistake(err)
	case !errors.Is(decoder.Decode(new(yaml.Node)), io.EOF):
		return errors.New("it holds more than one YAML document")
	}
	return nil
}

// checkCharacters finds what an editor does not show, and the parser would not name or place.
func checkCharacters(text []byte) error {
	for i, line := range bytes.Split(text, []byte("\n")) {
		switch _, afterSpace, pasted := bytes.Cut(line, []byte(":\u00a0")); {
		case !utf8.Valid(line):
			return fmt.Errorf("line %d is not UTF-8; save the file as UTF-8", i+1)
		case bytes.ContainsFunc(line, func(c rune) bool { return unicode.IsControl(c) && !unicode.IsSpace(c) }):
			return fmt.Errorf("line %d holds a control character", i+1)
		case pasted && !bytes.ContainsAny(line[:len(line)-len(afterSpace)], `#"'`):
			return fmt.Errorf("line %d has a no-break space after its colon; type a plain one", i+1)
		}
	}
	return nil
}

// checkWholeNumbers refuses what the decoder would round down, such as a level of 2.5.
func checkWholeNumbers(node *yaml.Node) error {
	for i, child := range node.Content {
		if node.Kind == yaml.MappingNode && i%2 == 1 && child.ShortTag() == "!!float" {
			var number float64
			key := node.Content[i-1].Value
			if slices.Contains([]string{"version", "wal", "segment_size", "max_calls"}, key) && child.Decode(&number) == nil && number != math.Trunc(number) {
				return fmt.Errorf("line %d: %s takes a whole number", child.Line, key)
			}
		}
		if err := checkWholeNumbers(child); err != nil {
			return err
		}
	}
	return nil
}

// yamlMistake gives the first few of the decoder's errors, in the file's terms and not Go's.
func yamlMistake(err error) error {
	mistakes := []string{strings.TrimPrefix(err.Error(), "yaml: ")}
	if strings.HasPrefix(mistakes[0], "found ") { // the parser numbers every line but the first
		mistakes[0] = "line 1: " + mistakes[0]
	}
	if all, ok := errors.AsType[*yaml.TypeError](err); ok {
		mistakes = all.Errors[:min(len(all.Errors), 5)]
	}
	return errors.New(strings.NewReplacer(
		" in type main.gatewaySettings", "", " in type main.routeSettings", "", ": field ", ": key ", "not found", "is unknown",
		"cannot unmarshal !!str", "the text", "cannot unmarshal !!seq", "a list", "cannot unmarshal !!map", "a set of keys",
		"cannot unmarshal !!int", "the number", "cannot unmarshal !!float", "the number", "cannot unmarshal !!bool", "the value",
		"into time.Duration", "is not a duration such as 30s, 5m or 2160h", "into provenance.Level", "is not a level from 0 to 3",
		"into int64", "is not a whole number", "into int", "is not a whole number", "into float64", "is not a number",
		"into bool", "is not true or false", "into string", "stands where one value is due", "into []string", "is not a list",
		"into main.gatewaySettings", "stands where keys are due", "into main.routeSettings", "is not a route, with source_id and url",
		"into []main.routeSettings", "is not a list of routes", "into map[string]float64", "is not a set of domains with numbers",
		"found character that cannot start any token", "YAML cannot start a value with this character; indent with spaces, and quote text",
	).Replace(strings.Join(mistakes, "\n  ")))
}

// remember keeps the settings of a layer that has started, for gateway status.
func (s gatewaySettings) remember(dir string) error {
	s.Version = 1
	text, err := yaml.Marshal(s) //nolint:gosec // it names key files, and holds no key
	if err != nil {
		return err
	}
	return durable.Replace(filepath.Join(dir, gatewayLastRunFile), text, 0o600)
}

// ranSinceEdit says whether the layer has started since its file last changed.
func ranSinceEdit(dir string) bool {
	ran, ranErr := os.Stat(filepath.Join(dir, gatewayLastRunFile))
	edited, editedErr := os.Stat(filepath.Join(dir, gatewayConfigFile))
	return ranErr == nil && (editedErr != nil || ran.ModTime().After(edited.ModTime()))
}
