//go:build !linux

package jsonl

import "io"

// WidenPipe does nothing: only Linux lets a reader enlarge its pipe.
func WidenPipe(io.Reader) {}
