//go:build !purego

package ifma

import "golang.org/x/sys/cpu"

// Native returns the kernels, or nil if this processor cannot run them.
func Native() *Kernels {
	if !cpu.X86.HasAVX512F || !cpu.X86.HasAVX512IFMA {
		return nil
	}
	return &Kernels{
		P25519: Field{Mul: mul25519, Add: add25519, Sub: sub25519},
		P256:   Field{Mul: mulP256, Add: addP256, Sub: subP256},
		Swap:   swap,
		Gather: gather,
		Select: choose,
	}
}

// The generator in gen/ writes these routines. [Kernels] documents them.

func mul25519(dst, a, b *Vec)
func add25519(dst, a, b *Vec)
func sub25519(dst, a, b *Vec)

func mulP256(dst, a, b *Vec)
func addP256(dst, a, b *Vec)
func subP256(dst, a, b *Vec)

func swap(a, b *Vec, mask *Row)
func gather(dst *Vec, now, next *Entries, offset int)
func choose(dst *Vec, menu *Menu, index *Row)
