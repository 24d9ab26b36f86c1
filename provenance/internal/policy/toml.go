package policy

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
)

// maxMarks is twice what the most rules need.
const maxMarks = 16 * maxRules

// marks finds all that can open a list or a table, or give a key its value.
var marks = regexp.MustCompile(`[\[{]|=+`)

type document struct {
	SchemaVersion int    `toml:"schema_version"`
	Rules         []rule `toml:"rules"`
}

type rule struct {
	ID              string  `toml:"id"`
	ToolPattern     string  `toml:"tool_pattern"`
	Verdict         Verdict `toml:"verdict"`
	Reason          string  `toml:"reason"`
	HistoryPattern  *string `toml:"history_tool_pattern"`
	HistoryMaxCalls *uint64 `toml:"history_max_calls"`

	tool, history *regexp.Regexp
}

func (d *document) decode(file []byte) error {
	text, number := string(file), 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) {
			return fmt.Errorf("line %d is not UTF-8; save the file as UTF-8", number)
		}
	}
	// The TOML parser has no bound on its depth, and is quadratic in a table's keys.
	if len(marks.FindAllStringIndex(text, maxMarks+1)) > maxMarks {
		return fmt.Errorf("it is nested too deeply, or has more keys than %d rules need", maxRules)
	}
	if err := toml.NewDecoder(strings.NewReader(text)).DisallowUnknownFields().Decode(d); err != nil {
		return located(err)
	}
	var tree map[string]any
	if err := toml.Unmarshal(file, &tree); err != nil {
		return located(err)
	}
	return checkCase(tree)
}

// checkCase makes up for the decoder, which takes Rules for rules and lets the later replace the earlier.
func checkCase(value any) error {
	switch value := value.(type) {
	case map[string]any:
		for key, inner := range value {
			if strings.ContainsFunc(key, func(c rune) bool { return c != '_' && (c < 'a' || c > 'z') }) {
				return fmt.Errorf("unknown key %.60q; keys are in lower case", key)
			}
			if err := checkCase(inner); err != nil {
				return err
			}
		}
	case []any:
		for _, inner := range value {
			if err := checkCase(inner); err != nil {
				return err
			}
		}
	}
	return nil
}

func located(err error) error {
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("line %d: unknown key %.60q", line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf("line %d: %w", line, err)
	}
	return err
}
