package curve

import (
	"testing"

	"github.com/warrant-ca/wcad/internal/curve/ifma"
	"github.com/warrant-ca/wcad/internal/curve/ifma/ifmatest"
)

func TestSoundKernelsAreUsedUnlessSwitchedOff(t *testing.T) {
	k := ifmatest.Kernels(t)
	for setting, want := range map[string]*ifma.Kernels{"": k, "off": nil, "OFF": nil, "0": nil} {
		if p := newPath(k, setting); p.ed25519() != want || p.p256() != want {
			t.Errorf("WCAD_IFMA=%s chose the wrong path", setting)
		}
	}
}

func TestAFaultInOneLaneFailsTheSelfTest(t *testing.T) {
	t.Parallel()
	sound := ifmatest.Kernels(t)
	damage := func(v *ifma.Vec) { v[2][ifma.Lanes-1] ^= 1 }
	for name, tc := range map[string]struct {
		inject        func(k *ifma.Kernels)
		ed25519, p256 bool // still on the IFMA path
	}{
		"a multiplication": {p256: true, inject: func(k *ifma.Kernels) {
			k.P25519.Mul = func(dst, a, b *ifma.Vec) { sound.P25519.Mul(dst, a, b); damage(dst) }
		}},
		"zeros, which would send every sum to the library": {ed25519: true, inject: func(k *ifma.Kernels) {
			k.P256.Mul = func(dst, _, _ *ifma.Vec) { *dst = ifma.Vec{} }
		}},
		"what only signing uses": {inject: func(k *ifma.Kernels) {
			k.Select = func(dst *ifma.Vec, menu *ifma.Menu, index *ifma.Row) { sound.Select(dst, menu, index); damage(dst) }
		}},
		"what only verifying uses": {inject: func(k *ifma.Kernels) {
			k.Gather = func(dst *ifma.Vec, now, next *ifma.Entries, at int) { sound.Gather(dst, now, next, at); damage(dst) }
		}},
	} {
		faulty := *sound
		tc.inject(&faulty)
		if p := newPath(&faulty, ""); (p.ed25519() != nil) != tc.ed25519 || (p.p256() != nil) != tc.p256 {
			t.Errorf("%s: Ed25519 uses IFMA: %v; P-256: %v", name, p.ed25519() != nil, p.p256() != nil)
		}
	}
}
