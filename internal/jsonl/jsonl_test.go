package jsonl

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

// readAll returns "LINE:DATA|" for each document.
func readAll(t interface{ Fatal(...any) }, r *Reader) string {
	var got strings.Builder
	for {
		batch, err := r.Next()
		if errors.Is(err, io.EOF) {
			return got.String()
		} else if err != nil {
			t.Fatal(err)
		}
		for _, d := range batch {
			if d.TooLong {
				d.Data = []byte("too long")
			}
			fmt.Fprintf(&got, "%d:%s|", d.Line, d.Data)
		}
	}
}

func TestDocumentsAreFoundWithTheirLines(t *testing.T) {
	long := `{"a":"` + strings.Repeat("x", 40) + `"}`
	for input, want := range map[string]string{
		"":                                 "",
		"{}\n{}":                           "1:{}|2:{}|",
		"\xef\xbb\xbf\r\n{}\r\n\r\n{}\r\n": "2:{}|4:{}|",
		"{\"a\":\n{}\n{\n{}\n":             `1:{"a":|2:{}|3:{|4:{}|`,
		"{\"a\":\"}\n\n{}":                 `1:{"a":"}|3:{}|`,
		"nonsense\n{}":                     "1:nonsense|2:{}|",
		"{}\n" + long + "\n{}":             "1:{}|2:too long|3:{}|",
		long + "\n{}\n" + long:             "1:too long|2:{}|3:too long|",
		"\n{\n \"a\": \"\\\"}\"\n}\n{\n}":  "2:{\n \"a\": \"\\\"}\"\n}|5:{\n}|",
		"{\n \"a\": [\n":                   "1:{\n \"a\": [|",
	} {
		for _, in := range []io.Reader{strings.NewReader(input), iotest.OneByteReader(strings.NewReader(input))} {
			if got := readAll(t, NewReader(in, 32)); got != want {
				t.Errorf("%q: got %q, want %q", input, got, want)
			}
		}
	}
}

func TestDocumentsAfterOneThatIsTooLongAreFound(t *testing.T) {
	for pad := range 40 { // so that the bytes are dropped at every point of an escape
		long := `"` + strings.Repeat("x", pad) + strings.Repeat(`{\"\\`, 20) + `"`
		for input, want := range map[string]string{
			"{\n \"a\": " + long + "\n}\n{\n}":             "1:too long|4:{\n}|",
			"{\n}\n{\n \"a\": [" + long + ",\n1]\n}\n{\n}": "1:{\n}|3:too long|7:{\n}|",
			"{\"a\":\n{\"a\":" + long + "}\n{}":            "too long|3:{}|",
		} {
			for _, in := range []io.Reader{strings.NewReader(input), iotest.OneByteReader(strings.NewReader(input))} {
				if got := readAll(t, NewReader(in, 32)); !strings.HasSuffix(got, want) {
					t.Fatalf("%q: got %q, want it to end in %q", input, got, want)
				}
			}
		}
	}
}

func TestEachLineAfterAWholeOneIsADocument(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		input, want := "{}\n", "1:{}|"
		for i, line := range rapid.SliceOf(rapid.StringMatching(`[{}\[\]"\\a]{0,12}`)).Draw(t, "lines") {
			if input += line + "\n"; len(line) > 8 {
				line = "too long"
			}
			if line != "" {
				want += fmt.Sprintf("%d:%s|", i+2, line)
			}
		}
		if got := readAll(t, NewReader(iotest.HalfReader(strings.NewReader(input)), 8)); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func TestShortLinesComeInBoundedBatches(t *testing.T) {
	for _, n := range []int{maxBatch, maxBatch + 1, 3*maxBatch + 7} {
		for _, last := range []string{"1", "1\n"} {
			r, seen := NewReader(iotest.DataErrReader(strings.NewReader(strings.Repeat("1\n", n-1)+last)), 8), 0
			for batch, err := r.Next(); err == nil; batch, err = r.Next() {
				seen += len(batch)
			}
			r = NewReader(strings.NewReader(strings.Repeat("\n", 5000)+strings.Repeat("1\n", n-1)+last), 8)
			for batch, err := r.Next(); err == nil; batch, err = r.Next() {
				if seen += len(batch); len(batch) > maxBatch {
					t.Errorf("a batch of %d", len(batch))
				}
			}
			if seen != 2*n {
				t.Errorf("read %d documents of twice %d", seen, n)
			}
		}
	}
}

type endless byte

func (c endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(c)
	}
	return len(p), nil
}

func TestAnEndlessLineIsNotKept(t *testing.T) {
	r := NewReader(io.MultiReader(io.LimitReader(endless('x'), 10*readSize), strings.NewReader("\n{}")), 100)
	if got := readAll(t, r); got != "1:too long|2:{}|" || cap(r.buf) > readSize+100 {
		t.Fatalf("got %q with a buffer of %d", got, cap(r.buf))
	}
}

func TestALineThatIsTooLongIsReportedBeforeItsEnd(t *testing.T) {
	in := io.MultiReader(io.LimitReader(endless('x'), 10*readSize), iotest.ErrReader(errors.New("read to the end")))
	if batch, err := NewReader(in, 100).Next(); err != nil || len(batch) != 1 || !batch[0].TooLong {
		t.Fatalf("got %v, %v", batch, err)
	}
}
