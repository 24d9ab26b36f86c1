package provenance

import (
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/warrant-ca/wcad/internal/durable"
	"github.com/warrant-ca/wcad/internal/strictjson"
	"github.com/warrant-ca/wcad/internal/textfile"
	"github.com/warrant-ca/wcad/provenance/internal/journal"
	"github.com/warrant-ca/wcad/warrant"
)

// A Role says what a token is good for.
type Role string

// The roles. One name cannot have both, so no agent reviews itself.
const (
	RoleAgent    Role = "agent"
	RoleReviewer Role = "reviewer"
)

// A Principal is an agent or a reviewer that a layer knows.
type Principal struct {
	ID   string `json:"id"`
	Role Role   `json:"role"`
	// Key checks an agent's signed queries, which WAL-3 needs.
	Key     warrant.PublicKey `json:"public_key,omitzero"`
	AddedAt time.Time         `json:"added_at"`
}

// A principal's file is named by the hash of its token, which is kept nowhere else.
type principalFile struct {
	Version int `json:"version"`
	Principal
	path string
}

const principalsFolder = "principals"

func principalsDir(dir string) string { return filepath.Join(dir, principalsFolder) }

// tokenPath is a path within the layer's folder.
func tokenPath(token string) string {
	return fmt.Sprintf("%s/%x.json", principalsFolder, sha256.Sum256([]byte(token)))
}

// ErrExists and ErrNotFound report that a principal's name is taken, or unknown.
var (
	ErrExists   = errors.New("is already known")
	ErrNotFound = errors.New("is not known")
)

// AddPrincipal returns a new bearer token. A running layer accepts it at once.
func AddPrincipal(dir string, p Principal) (token string, _ error) {
	if p.ID == "" || len(p.ID) > 255 || !utf8.ValidString(p.ID) || strings.TrimSpace(p.ID) != p.ID ||
		strings.ContainsFunc(p.ID, func(c rune) bool { return !unicode.IsPrint(c) }) {
		return "", fmt.Errorf("%.60q is not a name of 1 to 255 printable bytes, such as urn:agent:advisor", p.ID)
	}
	if p.Role != RoleAgent && p.Role != RoleReviewer {
		return "", fmt.Errorf("%.40q is not a role", p.Role)
	}
	if err := os.MkdirAll(principalsDir(dir), 0o700); err != nil {
		return "", err
	}
	lock, err := journal.Lock(principalsDir(dir))
	if err != nil {
		return "", fmt.Errorf("%w; try again", err)
	}
	defer lock.Close()
	files, err := readPrincipals(os.DirFS(dir))
	if err != nil {
		return "", err
	}
	if slices.ContainsFunc(files, func(f principalFile) bool { return f.ID == p.ID }) {
		return "", fmt.Errorf("%s %w; for a new token, remove it first", p.ID, ErrExists)
	}
	token, p.AddedAt = "wcad_"+rand.Text(), time.Now().UTC().Truncate(time.Second)
	text, err := json.Marshal(principalFile{Version: 1, Principal: p})
	if err == nil {
		err = cmp.Or(durable.Create(filepath.Join(dir, tokenPath(token)), append(text, '\n'), 0o600), durable.Sync(dir))
	}
	if err != nil {
		return "", err
	}
	return token, nil
}

// RemovePrincipal ends a token, at once for a running layer too.
func RemovePrincipal(dir, id string, role Role) error {
	files, err := readPrincipals(os.DirFS(dir))
	if err != nil {
		return err
	}
	i := slices.IndexFunc(files, func(f principalFile) bool { return f.ID == id && f.Role == role })
	if i < 0 {
		return fmt.Errorf("the %s %.255q %w in %s", role, id, ErrNotFound, dir)
	}
	return cmp.Or(os.Remove(filepath.Join(dir, files[i].path)), durable.Sync(principalsDir(dir)))
}

// Principals lists the agents and reviewers, by name.
func Principals(dir string) ([]Principal, error) { return principalsIn(os.DirFS(dir)) }

func principalsIn(folder fs.FS) ([]Principal, error) {
	files, err := readPrincipals(folder)
	all := make([]Principal, len(files))
	for i, f := range files {
		all[i] = f.Principal
	}
	slices.SortFunc(all, func(a, b Principal) int { return strings.Compare(a.ID, b.ID) })
	return all, err
}

func readPrincipals(folder fs.FS) (files []principalFile, _ error) {
	entries, err := fs.ReadDir(folder, principalsFolder)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) != ".json" {
			continue
		}
		f, err := readPrincipal(folder, principalsFolder+"/"+entry.Name())
		if err != nil {
			return nil, err
		}
		files = append(files, f)
	}
	return files, err
}

func readPrincipal(folder fs.FS, path string) (principalFile, error) {
	f := principalFile{path: path}
	file, err := folder.Open(path)
	if err != nil {
		return f, err
	}
	defer file.Close()
	text, err := textfile.ReadAll(file, 64<<10)
	if err == nil {
		err = strictjson.Unmarshal(text, &f)
	}
	if err == nil && (f.Version != 1 || f.ID == "") {
		err = errors.New("it is not a principal of version 1")
	}
	if err != nil {
		return f, fmt.Errorf("%s, in the layer's folder: %w", path, err)
	}
	return f, nil
}

// A doorkeeper turns tokens into principals. It looks at the file every time, so
// that a removal holds at once, and reads it again only if it has changed.
type doorkeeper struct {
	folder *os.Root
	mu     sync.Mutex
	known  map[string]admitted // by path; no more than have had files
}

type admitted struct {
	Principal
	modified time.Time
}

func (d *doorkeeper) admit(token string, role Role) (Principal, error) {
	path := tokenPath(token)
	info, err := d.folder.Stat(path)
	d.mu.Lock()
	defer d.mu.Unlock()
	if err != nil {
		delete(d.known, path)
		return Principal{}, refuse(Unauthenticated, err)
	}
	if !d.known[path].modified.Equal(info.ModTime()) {
		f, err := readPrincipal(d.folder.FS(), path)
		if err != nil {
			return Principal{}, refuse(Unauthenticated, err)
		}
		d.known[path] = admitted{f.Principal, info.ModTime()}
	}
	if d.known[path].Role != role {
		return Principal{}, refuse(WrongRole, nil)
	}
	return d.known[path].Principal, nil
}
