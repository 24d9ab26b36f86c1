package scitt_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/fxamacker/cbor/v2"
	"golang.org/x/mod/sumdb/tlog"
	"pgregory.net/rapid"

	. "github.com/warrant-ca/wcad/internal/pki/pkitest"
	"github.com/warrant-ca/wcad/internal/scitt"
	"github.com/warrant-ca/wcad/internal/scitt/scitttest"
)

// logWith returns a log of size leaves that has s at index.
func logWith(t testing.TB, s *scitt.Statement, size, index int) *scitttest.Log {
	log := scitttest.NewLog(t)
	for i := range size {
		hash := sha256.Sum256(fmt.Append(nil, i))
		if i == index {
			hash = s.Hash()
		}
		Check(t, log.Register(t.Context(), hash))
	}
	return log
}

func TestReceiptProvesWhatTlogProvesAtEveryPlaceInATree(t *testing.T) {
	s, other := statement("head"), statement("other")
	check := func(fatalf func(string, ...any), size, index int) {
		log := logWith(t, s, size, index)
		receipt := receiptFor(log, s)
		got, want := Must(receipt.Verify(s, log.Signer.Public())), Must(log.Prove(t.Context(), s.Hash()))
		if got.Size != int64(size) || got.Index != int64(index) || got.Root != want.Root || !slices.Equal(got.Path, want.Path) {
			fatalf("leaf %d of %d: got %+v, want %+v", index, size, got.Inclusion, want)
		}
		if _, err := receipt.Verify(other, log.Signer.Public()); err == nil {
			fatalf("leaf %d of %d: the receipt fits another statement", index, size)
		}
	}
	for size := 1; size <= 9; size++ {
		for index := range size {
			check(t.Fatalf, size, index)
		}
	}
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.IntRange(1, 600).Draw(t, "size")
		check(t.Fatalf, size, rapid.IntRange(0, size-1).Draw(t, "index"))
	})
}

func TestReceiptOfAOneLeafTreeHasAnEmptyPathAndADetachedRoot(t *testing.T) {
	s, log := statement("head"), scitttest.NewLog(t)
	receipt := receiptFor(log, s)
	m := split(receipt.Bytes())
	want := header{396: map[any]any{int64(-1): []any{[]byte{0x83, 0x01, 0x00, 0x80}}}}
	if !reflect.DeepEqual(m.Unprotected, want) || m.Payload != nil {
		t.Errorf("the receipt is %+v", m)
	}
	entry := sha256.Sum256(s.Bytes())
	if root := Must(receipt.Verify(s, log.Signer.Public())).Root; root != sha256.Sum256(append([]byte{0}, entry[:]...)) {
		t.Errorf("the root is %x", root[:])
	}
}

func TestChangedReceiptProvesNothingNew(t *testing.T) {
	s := statement("head")
	log := logWith(t, s, 13, 5)
	good := Must(receiptFor(log, s).Verify(s, log.Signer.Public()))
	rapid.Check(t, func(t *rapid.T) {
		data := bytes.Clone(good.Receipt.Bytes())
		data[rapid.IntRange(0, len(data)-1).Draw(t, "at")] ^= rapid.ByteMin(1).Draw(t, "mask")
		receipt, err := scitt.ParseReceipt(data)
		if err != nil {
			return
		}
		// Only the size, which the format leaves unsigned, can change unnoticed.
		if got, err := receipt.Verify(s, log.Signer.Public()); err == nil && (got.Size == good.Size || got.Root != good.Root) {
			t.Fatalf("accepted %x", data)
		}
	})
}

func TestBadReceiptsAreRefusedWithAReason(t *testing.T) {
	s := statement("head")
	log := logWith(t, s, 2, 1)
	good := Must(receiptFor(log, s).Verify(s, log.Signer.Public()))
	sibling := good.Path[0][:]
	proof := func(parts ...any) func(*sign1) {
		return func(m *sign1) { m.Unprotected[396] = header{-1: [][]byte{Must(cbor.Marshal(parts))}} }
	}
	protected := func(h header) func(*sign1) {
		return func(m *sign1) { m.Protected, m.Unprotected[395] = Must(cbor.Marshal(h)), 1 }
	}
	for name, c := range map[string]struct {
		edit func(*sign1)
		want scitt.Reason
	}{
		"proof written anew":    {proof(2, 1, [][]byte{sibling}), ""},
		"true root attached":    {func(m *sign1) { m.Payload = good.Root[:] }, ""},
		"false root attached":   {func(m *sign1) { m.Payload = sibling }, scitt.BadReceipt},
		"true root, false path": {func(m *sign1) { proof(1, 0, [][]byte{})(m); m.Payload = good.Root[:] }, scitt.BadReceipt},
		"other leaf":            {proof(2, 0, [][]byte{sibling}), scitt.BadReceipt},
		"path too long":         {proof(2, 1, [][]byte{sibling, sibling}), scitt.BadReceipt},
		"path too short":        {proof(4, 1, [][]byte{sibling}), scitt.BadReceipt},
		"largest tree":          {proof(math.MaxInt64, 1, [][]byte{sibling}), scitt.BadReceipt},
		"size overflows":        {proof(uint64(math.MaxUint64), 1, [][]byte{sibling}), scitt.Malformed},
		"leaf past the end":     {proof(2, 3, [][]byte{sibling}), scitt.Malformed},
		"negative leaf":         {proof(2, -1, [][]byte{sibling}), scitt.Malformed},
		"null leaf":             {proof(2, nil, [][]byte{sibling}), scitt.Malformed},
		"short hash":            {proof(2, 1, [][]byte{sibling[1:]}), scitt.Malformed},
		"consistency only":      {func(m *sign1) { m.Unprotected[396] = header{-2: [][]byte{{0}}} }, scitt.Malformed},
		"vds unprotected":       {protected(header{1: -7}), scitt.Malformed},
		"unknown vds":           {protected(header{1: -7, 395: 3}), scitt.UnsupportedVDS},
		"unknown critical":      {protected(header{1: -7, 395: 1, 2: []int{99}, 99: 1}), scitt.UnsupportedHeader},
	} {
		t.Run(name, func(t *testing.T) {
			m := split(good.Receipt.Bytes())
			c.edit(&m)
			receipt, err := scitt.ParseReceipt(m.bytes())
			if err == nil {
				_, err = receipt.Verify(s, log.Signer.Public())
			}
			if c.want == "" {
				Check(t, err)
			} else {
				wantReason(t, err, c.want)
			}
		})
	}
}

func TestStatementCarriesReceiptsOfSeveralLogs(t *testing.T) {
	m := handMade(func(header) {})
	bare := sha256.Sum256(m.bytes())
	m.Unprotected[99] = "kept"
	s := Must(scitt.ParseStatement(m.bytes()))
	_, err := s.VerifyAttached(NewKey().Public())
	wantReason(t, err, scitt.NoReceipt)

	logs := []*scitttest.Log{logWith(t, s, 3, 0), logWith(t, s, 3, 1)}
	for _, log := range logs {
		receipt := receiptFor(log, s)
		s = Must(Must(s.Attach(receipt)).Attach(receipt))
	}
	if got := split(s.Bytes()).Unprotected; len(got[394].([]any)) != 2 || got[99] != "kept" || s.Hash() != bare {
		t.Fatalf("the unprotected header is %v, and the hash %x", got, s.Hash())
	}
	Check(t, s.Verify(issuerKey().Public()))
	for i, log := range logs {
		if proof := Must(s.VerifyAttached(log.Signer.Public())); proof.Index != int64(i) {
			t.Errorf("log %d's key chose the receipt for leaf %d", i, proof.Index)
		}
	}
	_, err = s.VerifyAttached(NewKey().Public())
	wantReason(t, err, scitt.BadReceipt)
}

func FuzzParsers(f *testing.F) {
	s := statement("head")
	log := logWith(f, s, 6, 4)
	good := Must(receiptFor(log, s).Verify(s, log.Signer.Public()))
	f.Add(s.Bytes())
	f.Add(good.Receipt.Bytes())
	f.Add(Must(s.Attach(good.Receipt)).Bytes())
	f.Add(handMade(func(h header) { h[33] = certificate(issuerKey()).Raw; h[2] = []int{33} }).bytes())
	f.Add(call(newHandler(log), "GET", "/.well-known/scitt-keys", "", nil).Body.Bytes())
	f.Add(post(newHandler(log), nil).Body.Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		if parsed, err := scitt.ParseStatement(data); err == nil {
			if parsed.Verify(issuerKey().Public()) == nil && parsed.Hash() != s.Hash() && string(parsed.Payload()) != "payload" {
				t.Fatal("a statement that nobody signed verifies")
			}
			if _, err := parsed.VerifyAttached(log.Signer.Public()); err == nil && parsed.Hash() != s.Hash() {
				t.Fatal("a statement that nobody logged has a receipt")
			}
			if carrier, err := parsed.Attach(good.Receipt); err == nil && carrier.Hash() != parsed.Hash() {
				t.Fatal("attaching a receipt changed the hash")
			}
		}
		if receipt, err := scitt.ParseReceipt(data); err == nil {
			hash := s.Hash()
			if p, err := receipt.Verify(s, log.Signer.Public()); err == nil && tlog.CheckRecord(p.Path, p.Size, good.Root, p.Index, tlog.RecordHash(hash[:])) != nil {
				t.Fatal("tlog refuses the proof of a receipt that verifies")
			}
		}
		if keys, err := scitt.ParseKeySet(data); err == nil {
			if _, err := scitt.NewClient("http://log.example", scitt.ClientOptions{LogKeys: keys}); err != nil {
				t.Fatalf("a key set gave an unusable key: %v", err)
			}
		}
		if text := scitt.ParseProblem(400, data).Error(); bytes.ContainsAny([]byte(text), "\r\n") {
			t.Fatalf("a problem spans lines: %q", text)
		}
	})
}
