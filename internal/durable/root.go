package durable

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// ReplaceIn is Replace for a file directly in a folder that is held open.
func ReplaceIn(folder *os.Root, name string, data []byte, perm fs.FileMode) error {
	temp := ".wcad-" + rand.Text() + ".tmp"
	f, err := folder.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	if err == nil {
		defer folder.Remove(temp) //nolint:errcheck // already gone after a rename
		err = errors.Join(writing(data)(f), f.Sync(), f.Close())
	}
	if err == nil {
		err = folder.Rename(temp, name)
	}
	if err == nil {
		err = SyncRoot(folder)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", filepath.Join(folder.Name(), name), err)
	}
	return nil
}

// SyncRoot is Sync for a folder that is held open.
func SyncRoot(folder *os.Root) error {
	f, err := folder.Open(".")
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
