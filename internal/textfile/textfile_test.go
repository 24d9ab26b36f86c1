package textfile

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"
)

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	encodings := []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	}
	rapid.Check(t, func(t *rapid.T) {
		text := `{"` + rapid.String().Draw(t, "text")
		saved, err := rapid.SampledFrom(encodings).Draw(t, "encoding").NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		got, err := io.ReadAll(iotest.OneByteReader(NewReader(strings.NewReader(saved))))
		if err != nil || string(got) != text {
			t.Fatalf("read %q, %v; want %q", got, err, text)
		}
	})
}

func TestUnreadableTextIsRefused(t *testing.T) {
	for name, tc := range map[string]struct{ saved, want string }{
		"odd length":         {"\xff\xfea\x00b", "cut short"},
		"lone surrogate":     {"\xff\xfe\x3d\xd8a\x00", "surrogate"},
		"final surrogate":    {"\xff\xfe\x3d\xd8", "surrogate"},
		"UTF-32":             {"\xff\xfe\x00\x00a\x00\x00\x00", "UTF-32"},
		"one past the limit": {"123456789", "limit of 8"},
	} {
		if _, err := ReadAll(strings.NewReader(tc.saved), 8); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s: got %v, want an error with %q", name, err, tc.want)
		}
	}
}

func TestDERPassesUnchanged(t *testing.T) {
	der := []byte{0x30, 0x82, 0x00, 0xff, 0xfe, 0x0d, 0x0a, 0x00}
	if got, err := ReadAll(bytes.NewReader(der), len(der)); err != nil || !bytes.Equal(got, der) {
		t.Fatalf("read %x, %v", got, err)
	}
}

func TestSecretLosesOnlyItsLineEnd(t *testing.T) {
	for saved, want := range map[string]string{
		"12 34": "12 34", "1234 \n": "1234 ", "1234\r\n": "1234", "\xef\xbb\xbf1234\n": "1234",
		"\n": "", "12\n34\n": "",
	} {
		path := filepath.Join(t.TempDir(), "pin")
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := ReadSecret(path); got != want || (err != nil) != (want == "") {
			t.Errorf("%q: got %q, %v; want %q", saved, got, err, want)
		}
	}
}

func TestPEMSurvivesMailAndEditors(t *testing.T) {
	for _, text := range []string{
		"-----BEGIN X-----\naGk=\n-----END X-----",
		"Hello,\r\n\r\n  -----BEGIN X-----\r\n\r\n  aGk= \r\n  -----END X-----\r\nRegards",
		"-----BEGIN X-----\raGk=\r-----END X-----\r",
	} {
		if blocks := PEMBlocks([]byte(text)); len(blocks) != 1 || string(blocks[0].Bytes) != "hi" {
			t.Errorf("%q: got %v", text, blocks)
		}
	}
}
