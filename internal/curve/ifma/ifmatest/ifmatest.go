// Package ifmatest lets tests run the IFMA path on any machine. Where the
// processor lacks the instructions, it interprets the generated assembly.
package ifmatest

import (
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"unsafe"

	"github.com/warrant-ca/wcad/internal/curve/ifma"
)

// Paths runs test once with nil, for the portable path, and once with [Kernels].
func Paths(t *testing.T, test func(t *testing.T, k *ifma.Kernels)) {
	t.Run("portable", func(t *testing.T) { test(t, nil) })
	name := "ifma"
	if ifma.Native() == nil {
		name = "ifma-interpreted"
	}
	t.Run(name, func(t *testing.T) { test(t, Kernels(t)) })
}

// Kernels returns the native kernels if they can run here, and else [Interpreted].
func Kernels(t testing.TB) *ifma.Kernels {
	if k := ifma.Native(); k != nil {
		return k
	}
	return Interpreted(t)
}

var assembly = sync.OnceValues(func() (map[string]routine, error) {
	_, here, _, _ := runtime.Caller(0)
	text, err := os.ReadFile(filepath.Join(filepath.Dir(here), "..", "kernels_amd64.s"))
	if err != nil {
		return nil, err
	}
	return parse(string(text))
})

// Interpreted returns kernels that interpret kernels_amd64.s. They panic if it
// touches memory outside its arguments.
func Interpreted(t testing.TB) *ifma.Kernels {
	t.Helper()
	routines, err := assembly()
	if err != nil {
		t.Fatal(err)
	}
	operation := func(name string) func(dst, a, b *ifma.Vec) {
		return func(dst, a, b *ifma.Vec) {
			m := newMachine()
			m.run(routines[name], m.mount(words(dst)), m.mount(words(a)), m.mount(words(b)))
		}
	}
	field := func(name string) ifma.Field {
		return ifma.Field{Mul: operation("mul" + name), Add: operation("add" + name), Sub: operation("sub" + name)}
	}
	return &ifma.Kernels{
		P25519: field("25519"),
		P256:   field("P256"),
		Swap: func(a, b *ifma.Vec, mask *ifma.Row) {
			m := newMachine()
			m.run(routines["swap"], m.mount(words(a)), m.mount(words(b)), m.mount(mask[:]))
		},
		Select: func(dst *ifma.Vec, menu *ifma.Menu, index *ifma.Row) {
			m := newMachine()
			m.run(routines["choose"], m.mount(words(dst)), m.mount(words(menu)), m.mount(index[:]))
		},
		Gather: func(dst *ifma.Vec, now, _ *ifma.Entries, offset int) {
			m := newMachine()
			// Of each table, only the integer asked for is there. A prefetch never faults.
			entries, unmapped := [2]ifma.Row{1: now.Offsets}, [2]ifma.Row{}
			for lane, table := range now.Tables {
				at := now.Offsets[lane] + uint64(offset)
				integer := (*[32]byte)(unsafe.Add(unsafe.Pointer(table), at)) //nolint:gosec // the kernel's contract
				entries[0][lane] = m.mount(words(integer)) - at
			}
			m.run(routines["gather"], m.mount(words(dst)), m.mount(words(&entries)), m.mount(words(&unmapped)), uint64(offset))
		},
	}
}

// words views a value as the memory that the assembly sees.
func words[T any](p *T) []uint64 {
	return unsafe.Slice((*uint64)(unsafe.Pointer(p)), unsafe.Sizeof(*p)/8) //nolint:gosec // T holds only integers
}
