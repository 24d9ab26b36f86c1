package main

import (
	asm "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

func swap() {
	k := begin("swap", "func(a, b, mask *uint64)")
	a, b, masks := argument("a"), argument("b"), argument("mask")
	k.loop(func() {
		x, y, mask := k.load(a), k.load(b), load(k.row(masks, 0))
		for i := range limbs {
			difference := asm.ZMM()
			asm.VPXORQ(x[i], y[i], difference)
			asm.VPANDQ(mask, difference, difference)
			asm.VPXORQ(difference, x[i], x[i])
			asm.VPXORQ(difference, y[i], y[i])
		}
		k.store(x, a)
		k.store(y, b)
	})
}

// choose reads the whole menu, two registers a limb, and permutes it.
func choose() {
	k := begin("choose", "func(dst, menu, index *uint64)")
	dst, menu, index := argument("dst"), argument("menu"), argument("index")
	var low, high element
	for i := range limbs {
		low = append(low, load(operand.Mem{Base: menu, Disp: 2 * i * groupSize}))
		high = append(high, load(operand.Mem{Base: menu, Disp: (2*i + 1) * groupSize}))
	}
	k.loop(func() {
		for i := range limbs {
			limb := load(k.row(index, 0))
			asm.VPERMI2Q(high[i], low[i], limb)
			asm.VMOVDQU64(limb, k.row(dst, i))
		}
	})
}

// gather uses plain loads and a transposition: VPGATHERQQ is microcoded on AMD
// processors, and slowed by the Downfall mitigation on Intel's.
func gather() {
	k := begin("gather", "func(dst, now, next *uint64, offset int)")
	dst, now, next, offset := argument("dst"), argument("now"), argument("next"), argument("offset")
	k.hoist(limbMask)
	entry := func(entries reg.Register, lane int) operand.Mem {
		p := asm.GP64()
		asm.MOVQ(k.row(entries, 0).Offset(8*lane), p)
		asm.ADDQ(k.row(entries, 1).Offset(8*lane), p)
		return operand.Mem{Base: p, Index: offset, Scale: 1}
	}
	k.loop(func() {
		asm.Comment("Load two lanes into each register")
		var pairs element
		for _, lane := range []int{0, 1, 4, 5} {
			r := asm.ZMM()
			asm.VBROADCASTI64X4(entry(now, lane), r)
			asm.VINSERTI64X4(operand.U8(1), entry(now, lane+2), r, r)
			pairs = append(pairs, r)
		}
		for lane := range 8 {
			asm.PREFETCHT0(entry(next, lane))
		}
		k.store(toLimbs(k, transpose(pairs)), dst)
	})
}

// transpose takes the lanes (0,2), (1,3), (4,6) and (5,7), four words each, and
// returns one register for each word.
func transpose(pairs element) element {
	asm.Comment("Transpose")
	part := func(interleave func(...operand.Op)) (even, odd reg.VecVirtual) {
		first, second, even, odd := asm.ZMM(), asm.ZMM(), asm.ZMM(), asm.ZMM()
		interleave(pairs[1], pairs[0], first)
		interleave(pairs[3], pairs[2], second)
		asm.VSHUFI64X2(operand.U8(0b10_00_10_00), second, first, even)
		asm.VSHUFI64X2(operand.U8(0b11_01_11_01), second, first, odd)
		return even, odd
	}
	w0, w2 := part(asm.VPUNPCKLQDQ)
	w1, w3 := part(asm.VPUNPCKHQDQ)
	return element{w0, w1, w2, w3}
}

func toLimbs(k *kernel, words element) element {
	asm.Comment("Cut into 52-bit limbs")
	e := make(element, limbs)
	for i := range e {
		word, shift := i*limbBits/64, i*limbBits%64
		e[i] = shiftRight(words[word], shift)
		if shift+limbBits > 64 && word+1 < len(words) {
			asm.VPORQ(shiftLeft(words[word+1], 64-shift), e[i], e[i])
		}
		if i < limbs-1 {
			asm.VPANDQ(k.constant(limbMask), e[i], e[i])
		}
	}
	return e
}
