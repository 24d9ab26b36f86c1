package ceremony

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"github.com/warrant-ca/wcad/warrant"
)

// A backup is a root's key, wrapped (RFC 5649) under a key that one quorum's secret gives.
type backup struct {
	Format  format              `json:"format"`
	Root    warrant.AuthorityID `json:"root"`
	Quorum  hash                `json:"quorum"`
	Wrapped []byte              `json:"wrapped_key"`
}

// newBackup returns nil if there is no wrapped key.
func newBackup(q quorum, wrapped []byte) *backup {
	if wrapped == nil {
		return nil
	}
	return &backup{backupFormat, q.Root, q.id(), wrapped}
}

func (b *backup) hash() hash {
	if b == nil {
		return hash{}
	}
	return sha256.Sum256(b.Wrapped)
}

// findBackup reads the root's current backup: the file at path or, if that is
// empty, the one in the archive.
func (a Archive) findBackup(root *rootState, path string) (*backup, error) {
	if path != "" {
		var b backup
		if err := load(path, backupFormat, &b); err != nil {
			return nil, err
		}
		if b.hash() != root.Backup {
			return nil, refuse("%s is not the current backup of %s: it is damaged, another root's, or from before a reshare", path, root.id().Name())
		}
		return &b, nil
	}
	folders, err := a.folders()
	if err != nil {
		return nil, err
	}
	for _, f := range slices.Backward(folders) {
		if b, err := a.findBackup(root, f.file(backupFile)); err == nil {
			return b, nil
		}
	}
	return nil, fmt.Errorf("the archive does not hold the current %s of %s, which this ceremony needs; name that file", backupFile, root.id().Name())
}
