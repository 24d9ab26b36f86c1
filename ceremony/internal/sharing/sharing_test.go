package sharing

import (
	"bytes"
	"encoding/hex"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

func TestAnyQuorumGivesTheSecretAndFewerDoNot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(2, 4).Draw(t, "n")
		k := rapid.IntRange(2, n).Draw(t, "k")
		shares, commitments := Deal(k, n)
		want, err := commitments.Recover(shares[:k])
		some := rapid.Permutation(shares).Draw(t, "order")[:k]
		if got, err2 := commitments.Recover(some); err != nil || err2 != nil || got != want {
			t.Fatalf("two quorums differ: %v, %v", err, err2)
		}
		if _, err := commitments.Recover(some[:k-1]); err == nil {
			t.Fatal("too few shares were combined")
		}
	})
}

func TestAFalseOrRepeatedShareIsRefused(t *testing.T) {
	shares, commitments := Deal(2, 3)
	foreign, _ := Deal(2, 3)
	flipped := shares[1]
	flipped.Value[0] ^= 1
	for name, share := range map[string]Share{
		"repeated": shares[0], "foreign": foreign[1], "flipped": flipped,
		"renumbered": {3, shares[1].Value}, "numbered 0": {0, shares[1].Value}, "zero": {Number: 2},
	} {
		if _, err := commitments.Recover([]Share{shares[0], share}); err == nil {
			t.Errorf("a %s share was combined", name)
		}
	}
}

func TestAProofHoldsForOneShareAndOneMessage(t *testing.T) {
	shares, commitments := Deal(2, 3)
	_, others := Deal(2, 3)
	message := []byte("plan")
	proof := shares[1].Prove(message)
	if !commitments.VerifyProof(2, message, proof) {
		t.Fatal("the proof fails")
	}
	if commitments.VerifyProof(1, message, proof) || commitments.VerifyProof(2, []byte("other"), proof) ||
		others.VerifyProof(2, message, proof) || commitments.VerifyProof(2, message, proof[1:]) ||
		commitments.VerifyProof(2, message, make([]byte, len(proof))) {
		t.Error("a proof holds for something else")
	}
}

// The answers below come from Python's hmac, hashlib and base64.

func TestDerivedKeysStayTheSame(t *testing.T) {
	secret := Secret{[32]byte(bytes.Repeat([]byte{7}, 32))}
	if got := secret.Derive("user PIN"); hex.EncodeToString(got) != "535f092c032b151dc11689e14e6ac744fe00044bfff02f9b827247c691826c1d" {
		t.Errorf("got %x", got)
	}
}

const sheet = "041T QK9G 64S3 6D1N\n6RVK GEB1 C9HP 8SB6\nCXM6 JTKB DHPP WVVG\nE5S7 6X3N ETZ7 JRMK\n"

var onSheet = Share{3, [32]byte([]byte("0123456789abcdefghijklmnopqrstuv"))}

func TestPaperIsReadHoweverItIsTyped(t *testing.T) {
	if got := onSheet.Paper(Tag{0xab, 0xcd}); got != sheet {
		t.Fatalf("got\n%s", got)
	}
	for _, typed := range []string{
		sheet,
		strings.ToLower(sheet),
		strings.Join(strings.Fields(sheet), ""),
		"# a heading\r\n\r\n" + strings.NewReplacer(" ", " – ", "\n", "\t\r\n").Replace(sheet),
		strings.NewReplacer("0", "o", "1", "l", " ", "\u00a0").Replace(sheet),
	} {
		if share, tag, err := ParsePaper(typed); err != nil || share != onSheet || tag != (Tag{0xab, 0xcd}) {
			t.Errorf("%q: %v", typed, err)
		}
	}
}

func TestATypoOnPaperIsCaughtAndPlaced(t *testing.T) {
	code := paperCode(sheet)
	for i := range code {
		for _, c := range paperAlphabet + "U=é" {
			typed := slices.Clone(code)
			typed[i] = c
			if _, ok := decodePaper(typed); ok != (c == code[i]) {
				t.Errorf("%c at %d: accepted is %v", c, i, ok)
			}
		}
	}
	for words, typed := range map[string]string{
		"in line 2, group 3": string(code[:25]) + "U" + string(code[26:]),
		"has a typo;":        string(code[4:8]) + string(code[:4]) + string(code[8:]),
		"this has 63":        string(code[1:]),
	} {
		if _, _, err := ParsePaper(typed); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}

func TestEveryShareOfALargeQuorumMatchesTheCommitments(t *testing.T) {
	shares, commitments := Deal(3, 32)
	for _, share := range shares {
		if !commitments.Verify(share) {
			t.Errorf("share %d does not match", share.Number)
		}
	}
}
