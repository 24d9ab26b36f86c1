package ifmatest

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

type routine []instruction

type instruction struct {
	execute  func(m *machine, operands []operand)
	operands []operand // in Go's order: the destination last
}

type kind int

const (
	immediate kind = iota // value; also a constant from a DATA line, and a label's position
	general               // register
	vector                // register
	argument              // at byte offset value
	memory                // at value + register + index
)

type operand struct {
	kind            kind
	register, index int
	value           uint64
}

// generalRegisters begins with a register that is always zero, for an absent index.
var generalRegisters = []string{"", "AX", "BX", "CX", "DX", "SI", "DI"}

var (
	dataLine        = regexp.MustCompile(`(?m)^DATA (\S+)/8, \$(\w+)$`)
	textLine        = regexp.MustCompile(`^TEXT ·(\w+)\(SB\), NOSPLIT, \$0-\d+$`)
	argumentOperand = regexp.MustCompile(`^\w+\+(\d+)\(FP\)$`)
	memoryOperand   = regexp.MustCompile(`^(\d*)\((\w+)\)(?:\((\w+)\*1\))?$`)
)

// parse reads the subset of Go assembly that the generator writes, and refuses all else.
func parse(text string) (map[string]routine, error) {
	symbols := map[string]uint64{}
	for _, data := range dataLine.FindAllStringSubmatch(text, -1) {
		value, err := strconv.ParseUint(data[2], 0, 64)
		if err != nil {
			return nil, err
		}
		symbols[data[1]] = value
	}

	routines := map[string]routine{}
	var name string
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(line)
		mnemonic, rest, _ := strings.Cut(line, " ")
		switch {
		case line == "", strings.HasPrefix(line, "//"), mnemonic == "#include", mnemonic == "GLOBL", dataLine.MatchString(line):
		case textLine.MatchString(line):
			name = textLine.FindStringSubmatch(line)[1]
		case strings.HasSuffix(line, ":"):
			symbols[strings.TrimSuffix(line, ":")] = uint64(len(routines[name]))
		case instructions[mnemonic] == nil:
			return nil, fmt.Errorf("the interpreter does not know %q", line)
		default:
			in := instruction{execute: instructions[mnemonic]}
			for _, field := range strings.Fields(strings.ReplaceAll(rest, ",", " ")) {
				op, err := parseOperand(field, symbols)
				if err != nil {
					return nil, fmt.Errorf("%q: %w", line, err)
				}
				in.operands = append(in.operands, op)
			}
			routines[name] = append(routines[name], in)
		}
	}
	return routines, nil
}

func parseOperand(text string, symbols map[string]uint64) (op operand, err error) {
	if value, ok := symbols[text]; ok {
		return operand{kind: immediate, value: value}, nil
	}
	if register := slices.Index(generalRegisters, text); register > 0 {
		return operand{kind: general, register: register}, nil
	}
	if match := argumentOperand.FindStringSubmatch(text); match != nil {
		op.kind = argument
		op.value, err = strconv.ParseUint(match[1], 10, 64)
		return op, err
	}
	if match := memoryOperand.FindStringSubmatch(text); match != nil {
		op = operand{kind: memory, register: slices.Index(generalRegisters, match[2]), index: slices.Index(generalRegisters, match[3])}
		if op.register > 0 && op.index >= 0 {
			op.value, err = strconv.ParseUint("0"+match[1], 10, 64)
			return op, err
		}
	}
	switch text[0] {
	case '$':
		op.value, err = strconv.ParseUint(text[1:], 0, 64)
	case 'Z':
		op.kind = vector
		op.register, err = strconv.Atoi(text[1:])
	default:
		err = fmt.Errorf("unknown operand %s", text)
	}
	return op, err
}
