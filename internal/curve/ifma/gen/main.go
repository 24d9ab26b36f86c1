// Command gen writes the assembly of package ifma, whose comment gives the limb
// bounds. Run it with `make generate`.
//
// Go's assembler lists operands in the reverse of Intel's order: the
// destination comes last.
package main

import (
	"fmt"

	"github.com/mmcloughlin/avo/attr"
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

const (
	limbs     = 5
	limbBits  = 52
	limbMask  = 1<<limbBits - 1
	groupSize = 64            // bytes in a register: eight lanes
	rowSize   = 4 * groupSize // bytes in an ifma.Row
)

func main() {
	asm.ConstraintExpr("!purego")
	for _, f := range fields() {
		f.emit()
	}
	swap()
	gather()
	choose()
	asm.Generate()
}

// An element is the limbs of eight lanes, in registers.
type element []reg.VecVirtual

// A kernel is one function being emitted: a loop over the groups of eight lanes.
type kernel struct {
	name      string
	group     reg.GPVirtual // byte offset of the current group in a row
	constants map[uint64]reg.VecVirtual
}

// begin starts a function. The Go declarations are in native_amd64.go, so the
// signature here only lays out the arguments.
func begin(name, signature string) *kernel {
	asm.TEXT(name, attr.NOSPLIT, signature)
	return &kernel{name: name, group: asm.GP64(), constants: map[uint64]reg.VecVirtual{}}
}

// argument loads an argument into a register.
func argument(name string) reg.Register { return asm.Load(asm.Param(name), asm.GP64()) }

// hoist broadcasts constants into registers, ahead of the loop.
func (k *kernel) hoist(values ...uint64) {
	pool := asm.GLOBL(k.name+"Constants", attr.RODATA|attr.NOPTR)
	for _, v := range values {
		if v == 0 || k.constants[v] != nil {
			continue
		}
		offset := 8 * len(k.constants)
		asm.DATA(offset, operand.U64(v))
		k.constants[v] = asm.ZMM()
		asm.VPBROADCASTQ(pool.Offset(offset), k.constants[v])
	}
}

func (k *kernel) constant(v uint64) reg.VecVirtual {
	if k.constants[v] == nil {
		panic(fmt.Sprintf("%s: constant %#x was not hoisted", k.name, v))
	}
	return k.constants[v]
}

// loop emits body for each group of lanes, and ends the function.
func (k *kernel) loop(body func()) {
	asm.XORQ(k.group, k.group)
	asm.Label("group")
	body()
	asm.ADDQ(operand.U8(groupSize), k.group)
	asm.CMPQ(k.group, operand.U32(rowSize))
	asm.JNE(operand.LabelRef("group"))
	asm.VZEROUPPER()
	asm.RET()
}

// row addresses the current group in row i of the Vec at base.
func (k *kernel) row(base reg.Register, i int) operand.Mem {
	return operand.Mem{Base: base, Index: k.group, Scale: 1, Disp: i * rowSize}
}

func load(from operand.Op) reg.VecVirtual {
	r := asm.ZMM()
	asm.VMOVDQU64(from, r)
	return r
}

func (k *kernel) load(base reg.Register) element {
	e := make(element, limbs)
	for i := range e {
		e[i] = load(k.row(base, i))
	}
	return e
}

func (k *kernel) store(e element, base reg.Register) {
	for i, limb := range e {
		asm.VMOVDQU64(limb, k.row(base, i))
	}
}

func zero() reg.VecVirtual {
	r := asm.ZMM()
	asm.VPXORQ(r, r, r)
	return r
}

func shiftLeft(x reg.VecVirtual, n int) reg.VecVirtual {
	r := asm.ZMM()
	asm.VPSLLQ(operand.U8(n), x, r)
	return r
}

func shiftRight(x reg.VecVirtual, n int) reg.VecVirtual {
	r := asm.ZMM()
	asm.VPSRLQ(operand.U8(n), x, r)
	return r
}
