package witness

import (
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"lukechampine.com/blake3"

	"github.com/warrant-ca/wcad/provenance/internal/canon"
)

const (
	schemaVersion = 4
	maxFileSize   = 2<<30 - 1
	maxSmallFile  = 16 << 20 // for the files that do not grow with the run
)

// The eight files.
const (
	traceFile      = "agent_trace.json"
	transcriptFile = "tool_transcript.json"
	chaosFile      = "chaos_profile.json"
	driftFile      = "drift_report.json"
	chainFile      = "hash_chain.txt"
	metaFile       = "meta.json"
	manifestFile   = "witness_manifest.json"
	rootFile       = "witness_root.txt"
)

// hashedFiles are those that the manifest lists.
func hashedFiles() []string {
	return []string{metaFile, traceFile, transcriptFile, chainFile, chaosFile, driftFile}
}

func hash(data []byte) string {
	sum := blake3.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// seal follows the draft's section 6, from the files' hashes to the root.
func seal(hashes map[string]string) (manifest []byte, root string) {
	files := canon.Object{}
	for name, sum := range hashes {
		files[name] = canon.String(sum)
	}
	manifest = canon.Object{"files": files.Join(), "bundle_hash": canon.String(hash(files.Join()))}.Join()
	return manifest, hash(manifest)
}

// A list is one of the transcript's two.
type list struct{ name, hashMember string }

func realCalls() list    { return list{"entries", "call_hash"} }
func phantomCalls() list { return list{"phantom_entries", "entry_hash"} }

// sign sets the hash of a call whose members are canonical, and returns it.
func (l list) sign(call canon.Object) string {
	call[l.hashMember] = canon.String("")
	sum := hash(call.Join())
	call[l.hashMember] = canon.String(sum)
	return sum
}

// nullable writes "" as null.
func nullable[T ~string](s T) json.RawMessage {
	if s == "" {
		return json.RawMessage("null")
	}
	return canon.String(s)
}

// A folder reads a bundle's files, and nothing else.
type folder struct{ *os.Root }

// read refuses links, pipes and devices. An error about the bundle's content is a *Problem.
func (f folder) read(name string) ([]byte, error) {
	info, err := f.Lstat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, &Problem{File: name, Detail: "it is missing"}
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, &Problem{File: name, Detail: "it is a link or a special file, which is not followed"}
	case info.Size() > maxFileSize:
		return nil, &Problem{File: name, Detail: "it has 2 GiB or more"}
	case info.Size() > maxSmallFile && name != traceFile && name != transcriptFile && name != chainFile:
		return nil, &Problem{File: name, Detail: "it has more than 16 MiB"}
	}
	file, err := f.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	data := make([]byte, info.Size())
	if _, err := io.ReadFull(file, data); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return data, nil
}

// A Problem is one way in which a bundle is not what it says.
type Problem struct {
	File   string `json:"file"`
	Entry  string `json:"entry,omitempty"` // such as entries[3], or line 4
	Detail string `json:"detail"`
}

func (p *Problem) Error() string {
	if p.Entry == "" {
		return p.File + ": " + p.Detail
	}
	return p.File + ", " + p.Entry + ": " + p.Detail
}

func place(list string, i int) string { return fmt.Sprintf("%s[%d]", list, i) }

// problemIn returns err as a Problem: of the file as a whole, unless it is one already.
func problemIn(file string, err error) *Problem {
	if problem, ok := errors.AsType[*Problem](err); ok {
		return problem
	}
	return &Problem{File: file, Detail: err.Error()}
}
