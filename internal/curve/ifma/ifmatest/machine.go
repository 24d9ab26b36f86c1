package ifmatest

import "math/bits"

type zmm = [8]uint64

// A machine runs one call. An address is a segment's number and, in the low 32
// bits, an offset.
type machine struct {
	general   [8]uint64
	vector    [32]zmm
	equal     bool // the zero flag
	next      int  // instruction; negative after RET
	arguments [4]uint64
	segments  [40][]uint64
	mounted   int
}

func newMachine() *machine {
	m := new(machine)
	for i := range m.vector { // a routine may not count on what registers hold
		m.vector[i] = zmm{^uint64(0), 1, 2, 3, 4, 5, 6, uint64(i) << 40}
	}
	return m
}

func (m *machine) mount(segment []uint64) (address uint64) {
	m.mounted++
	m.segments[m.mounted] = segment
	return uint64(m.mounted) << 32
}

// The functions that run for each instruction are exempt from the race
// detector, which would slow them twentyfold. A machine has one goroutine.

//go:norace
func (m *machine) run(r routine, arguments ...uint64) {
	copy(m.arguments[:], arguments)
	for m.next >= 0 {
		in := &r[m.next]
		m.next++
		in.execute(m, in.operands)
	}
}

// at returns memory from an operand's address to the end of its segment.
//
//go:norace
func (m *machine) at(op *operand) []uint64 {
	address := op.value + m.general[op.register] + m.general[op.index]
	if op.kind != memory || address%8 != 0 {
		panic("not an aligned memory operand")
	}
	return m.segments[address>>32][uint32(address)/8:]
}

// word reads a scalar operand. A vector register is not one, so no secret can
// reach an address or a flag.
//
//go:norace
func (m *machine) word(op *operand) uint64 {
	switch op.kind {
	case immediate:
		return op.value
	case general:
		return m.general[op.register]
	case argument:
		return m.arguments[op.value/8]
	}
	return m.at(op)[0]
}

//go:norace
func (m *machine) setWord(op *operand, value uint64) {
	if op.kind != general {
		panic("not a general register")
	}
	m.general[op.register] = value
}

//go:norace
func (m *machine) zmm(op *operand) *zmm {
	if op.kind == vector {
		return &m.vector[op.register]
	}
	return (*zmm)(m.at(op))
}

// three returns the last three operands in the order of Intel's manual.
//
//go:norace
func (m *machine) three(o []operand) (dst, src1, src2 *zmm) {
	return m.zmm(&o[len(o)-1]), m.zmm(&o[len(o)-2]), m.zmm(&o[len(o)-3])
}

// instructions follows the Operation sections of Intel's Software Developer's
// Manual, volume 2, for 512-bit operands with no mask.
var instructions = map[string]func(m *machine, o []operand){
	"MOVQ": func(m *machine, o []operand) { m.setWord(&o[1], m.word(&o[0])) },
	"ADDQ": func(m *machine, o []operand) { m.setWord(&o[1], m.word(&o[1])+m.word(&o[0])) },
	"XORQ": func(m *machine, o []operand) { m.setWord(&o[1], m.word(&o[1])^m.word(&o[0])) },
	"CMPQ": func(m *machine, o []operand) { m.equal = m.word(&o[0]) == m.word(&o[1]) },
	"JNE": func(m *machine, o []operand) {
		if !m.equal {
			m.next = int(m.word(&o[0]))
		}
	},
	"RET":        func(m *machine, _ []operand) { m.next = -1 },
	"VZEROUPPER": func(*machine, []operand) {}, // only ever before RET
	"PREFETCHT0": func(*machine, []operand) {},

	"VMOVDQU64": vmovdqu64, "VPADDQ": vpaddq, "VPSUBQ": vpsubq, "VPANDQ": vpandq, "VPORQ": vporq, "VPXORQ": vpxorq,
	"VPSLLQ": vpsllq, "VPSRLQ": vpsrlq, "VPMADD52LUQ": vpmadd52luq, "VPMADD52HUQ": vpmadd52huq,

	"VPBROADCASTQ": func(m *machine, o []operand) {
		w := m.word(&o[0])
		*m.zmm(&o[1]) = zmm{w, w, w, w, w, w, w, w}
	},
	"VBROADCASTI64X4": func(m *machine, o []operand) {
		s := m.at(&o[0])
		*m.zmm(&o[1]) = zmm{s[0], s[1], s[2], s[3], s[0], s[1], s[2], s[3]}
	},
	"VINSERTI64X4": func(m *machine, o []operand) {
		result := *m.zmm(&o[2])
		*(*[4]uint64)(result[m.word(&o[0])&1*4:]) = [4]uint64(m.at(&o[1]))
		*m.zmm(&o[3]) = result
	},
	"VPUNPCKLQDQ": func(m *machine, o []operand) {
		dst, a, b := m.three(o)
		*dst = zmm{a[0], b[0], a[2], b[2], a[4], b[4], a[6], b[6]}
	},
	"VPUNPCKHQDQ": func(m *machine, o []operand) {
		dst, a, b := m.three(o)
		*dst = zmm{a[1], b[1], a[3], b[3], a[5], b[5], a[7], b[7]}
	},
	"VSHUFI64X2": func(m *machine, o []operand) {
		dst, a, b := m.three(o)
		control := m.word(&o[0])
		i, j, k, l := control&3*2, control>>2&3*2, control>>4&3*2, control>>6&3*2
		*dst = zmm{a[i], a[i+1], a[j], a[j+1], b[k], b[k+1], b[l], b[l+1]}
	},
	"VPERMI2Q": func(m *machine, o []operand) {
		dst, a, b := m.three(o)
		tables := [2]zmm{*a, *b}
		for i, index := range *dst {
			dst[i] = tables[index>>3&1][index&7]
		}
	},
}

//go:norace
func vmovdqu64(m *machine, o []operand) { *m.zmm(&o[1]) = *m.zmm(&o[0]) }

//go:norace
func vpaddq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		dst[i] = a[i] + b[i]
	}
}

//go:norace
func vpsubq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		dst[i] = a[i] - b[i]
	}
}

//go:norace
func vpandq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		dst[i] = a[i] & b[i]
	}
}

//go:norace
func vporq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		dst[i] = a[i] | b[i]
	}
}

//go:norace
func vpxorq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		dst[i] = a[i] ^ b[i]
	}
}

//go:norace
func vpsllq(m *machine, o []operand) {
	dst, a, count := m.zmm(&o[2]), m.zmm(&o[1]), m.word(&o[0])
	for i := range dst {
		dst[i] = a[i] << count
	}
}

//go:norace
func vpsrlq(m *machine, o []operand) {
	dst, a, count := m.zmm(&o[2]), m.zmm(&o[1]), m.word(&o[0])
	for i := range dst {
		dst[i] = a[i] >> count
	}
}

const low52 = 1<<52 - 1

//go:norace
func vpmadd52luq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		dst[i] += (a[i] & low52) * (b[i] & low52) & low52
	}
}

//go:norace
func vpmadd52huq(m *machine, o []operand) {
	dst, a, b := m.three(o)
	for i := range dst {
		high, low := bits.Mul64(a[i]&low52, b[i]&low52)
		dst[i] += high<<12 | low>>52
	}
}
