package textfile

import (
	"bytes"
	"encoding/pem"
)

// PEMBlocks returns the PEM blocks in text. Beyond what encoding/pem takes, it
// allows indentation, blank lines and CR line ends, which mail and editors add.
func PEMBlocks(text []byte) []*pem.Block {
	var clean []byte
	for line := range bytes.FieldsFuncSeq(text, func(c rune) bool { return c == '\r' || c == '\n' }) {
		if line = bytes.TrimSpace(line); len(line) > 0 {
			clean = append(append(clean, line...), '\n')
		}
	}
	var blocks []*pem.Block
	for {
		block, rest := pem.Decode(clean)
		if block == nil {
			return blocks
		}
		blocks, clean = append(blocks, block), rest
	}
}
