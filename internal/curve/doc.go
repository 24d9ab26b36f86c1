// Package curve verifies and signs batches of Ed25519 and ECDSA P-256
// signatures, faster than the standard library and with exactly its results.
//
// # Verification
//
// Each signature gets the standard library's own equation: there is no random
// combination and no cofactor, so a forgery costs what a valid signature does.
// The gain comes from tables. With one for the generator and one for the key, a
// verification is some 55 additions and no doubling, and a batch shares its
// inversions. A [Verifier] builds tables for keys that recur. All else goes to
// the standard library: rare keys, Ed25519 keys outside the subgroup of prime
// order, and the P-256 sums that double or reach infinity, which only a key's
// holder can bring about.
//
// # Signing
//
// Signatures are deterministic (RFC 8032, RFC 6979). No branch or address
// depends on the key or a nonce:
//
//   - A nonce is recoded, with masks, into odd 5-bit digits. None is zero, so
//     every signature takes the same additions.
//   - An entry is picked by reading all sixteen of its window, under masks or
//     with a register permutation, and negated by a masked swap.
//   - The additions have no special cases to branch on, and inversion raises to
//     a public exponent.
//   - Field and scalar arithmetic has a fixed number of limbs, and reduces with
//     masks. It assumes that the processor multiplies in constant time.
//
// ECDSA has two exceptions, which every implementation shares: RFC 6979 discards
// a candidate nonce once in 2³² times, and a zero r or s is refused.
//
// # Paths and limb bounds
//
// The portable path is Go. For Ed25519 it uses filippo.io/edwards25519, whose
// five 51-bit limbs stay below 2⁵². P-256 and all scalars have four 64-bit words,
// always fully reduced. The IFMA path adds up the same table entries for eight
// signatures an instruction. Between its kernels each of five limbs is below 2⁵²
// and the value below 2p; inside them no limb reaches 2⁵⁷. Package ifma has the
// argument.
//
// IFMA is used if the processor has it and it passes a self-test at first use,
// unless the build has the tag purego or the environment has WCAD_IFMA=off. In
// Go's FIPS 140 mode, all work goes to the standard library.
package curve
