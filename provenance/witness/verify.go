package witness

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/warrant-ca/wcad/provenance/internal/canon"
	"github.com/warrant-ca/wcad/warrant"
)

const maxProblems = 20

// Options say what Verify checks beyond a bundle's own consistency.
type Options struct {
	// Expect is the root as it was published.
	Expect string
	// Warrants, if set, must accept a warrant of its very call in every answer.
	Warrants *warrant.Verifier
	// AllowUnwarranted lets answers with no warrant pass, as WAL-1 routes give.
	AllowUnwarranted bool
}

// A Format is a kind of bundle.
type Format string

// The formats.
const (
	Draft     Format = "draft"     // the Internet-Draft's schema 4, which Export writes
	Reference Format = "reference" // that of the reference implementation, COGITATOR 2
)

// A Summary describes a bundle.
type Summary struct {
	Root         string `json:"witness_root"`
	RunID        string `json:"run_id"`
	AgentID      string `json:"agent_id"`
	PolicyDigest string `json:"policy_digest,omitempty"`
	Calls        int    `json:"calls"`
	Phantoms     int    `json:"phantom_entries"` // blocked or phantom
}

// StatementType is the content type of the SCITT statement that publishes a root.
const StatementType = "application/vnd.wcad.witness-root.v1+json"

// Statement returns the payload of that statement, whose subject is the agent.
func (s Summary) Statement() []byte {
	return canon.Object{"run_id": canon.String(s.RunID), "witness_root": canon.String(s.Root)}.Join()
}

// A Report is the verdict on a bundle. Its Root is the one recomputed.
type Report struct {
	OK     bool   `json:"ok"`
	Format Format `json:"format,omitempty"`
	Summary
	// Drifted says that the bundle is of a replay that departed from its original.
	Drifted bool `json:"drifted,omitempty"`
	// Sources counts the answers whose warrants were verified, by who gave them.
	Sources     map[warrant.SourceID]int `json:"sources,omitempty"`
	Unwarranted int                      `json:"unwarranted,omitempty"`
	// Problems holds the first 20.
	Problems []Problem `json:"problems,omitempty"`
}

// A verification gathers a Report.
type verification struct {
	Report
	Options
	folder folder
	files  map[string][]byte
	err    error // of the environment
}

// Verify recomputes all that the bundle in dir states, and reads nothing outside
// it. A bad bundle is no error, but a Report that is not OK.
func Verify(ctx context.Context, dir string, options Options) (*Report, error) {
	if options.Expect != "" && !isHash(strings.ToLower(options.Expect)) {
		return nil, errors.New("a witness root is 64 hexadecimal digits")
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	v := &verification{Options: options, folder: folder{root}, files: map[string][]byte{}}
	if v.load(metaFile, manifestFile, rootFile, traceFile, transcriptFile, chainFile, driftFile) {
		if meta, _ := canon.ParseObject(v.files[metaFile]); meta["witnessed"] != nil {
			v.reference(meta)
		} else if v.load(chaosFile) {
			v.draft(ctx)
		}
	}
	if v.Root != "" {
		v.checkRoot()
	}
	v.hintAtResaving()
	v.OK = v.Problems == nil
	return &v.Report, v.err
}

// load reports whether all the files could be read.
func (v *verification) load(names ...string) (all bool) {
	all = true
	for _, name := range names {
		data, err := v.folder.read(name)
		if problem, ok := errors.AsType[*Problem](err); ok {
			v.add(problem)
		} else if err != nil {
			v.err = err
		}
		v.files[name], all = data, all && err == nil
	}
	return all
}

func (v *verification) fail(file, entry, format string, args ...any) {
	v.add(&Problem{file, entry, fmt.Sprintf(format, args...)})
}

func (v *verification) add(p *Problem) {
	if len(v.Problems) < maxProblems {
		v.Problems = append(v.Problems, *p)
	}
}

// passes records err, and reports whether there was none.
func (v *verification) passes(file, entry string, err error) bool {
	if err != nil {
		v.fail(file, entry, "%v", err)
	}
	return err == nil
}

// each checks the elements of a file's list up to the first that fails, and reports whether none did.
func (v *verification) each(file, name string, list []byte, check func(int, json.RawMessage) error) bool {
	entry := name
	err := canon.Each(list, func(i int, element json.RawMessage) error {
		err := check(i, element)
		if err != nil {
			entry = place(name, i)
		}
		return err
	})
	return v.passes(file, entry, err)
}

func (v *verification) checkRoot() {
	if stated := statedRoot(v.files[rootFile]); stated != v.Root {
		v.fail(rootFile, "", "it holds %.70q, but the files give %s", stated, v.Root)
	}
	if v.Expect != "" && !strings.EqualFold(v.Expect, v.Root) {
		v.fail(rootFile, "", "the files give the root %s, and not the one expected", v.Root)
	}
}

func statedRoot(file []byte) string {
	if line, ended := bytes.CutSuffix(file, []byte("\n")); ended {
		file = bytes.TrimSuffix(line, []byte("\r"))
	}
	return string(file)
}

var hashPattern = regexp.MustCompile(`^[0-9a-f]{64}$`)

func isHash(s string) bool { return hashPattern.MatchString(s) }

// compareHash holds a file's hash against the manifest's.
func (v *verification) compareHash(name, computed, listed string) {
	if computed != listed {
		v.fail(name, "", "its hash is %s, but the manifest has %.70q", computed, listed)
	}
}

// hintAtResaving explains the first problem of a file that an editor or a checkout has converted.
func (v *verification) hintAtResaving() {
	for name, data := range v.files {
		i := slices.IndexFunc(v.Problems, func(p Problem) bool { return p.File == name })
		if i >= 0 && (bytes.HasPrefix(data, []byte("\ufeff")) || bytes.IndexByte(data, 0) >= 0 || bytes.Contains(data, []byte("\r\n"))) {
			v.Problems[i].Detail += "; it has a byte-order mark, UTF-16 or CRLF, so copy bundles as binary files"
		}
	}
}
