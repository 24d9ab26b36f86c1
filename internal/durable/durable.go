// Package durable writes files that are whole or absent after a crash, and on
// disk when the call returns.
package durable

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Create writes a new file. If path exists it is left alone, and the error
// matches fs.ErrExist.
func Create(path string, data []byte, perm fs.FileMode) error {
	return CreateWith(path, perm, writing(data))
}

// CreateWith is Create for content that fill streams.
func CreateWith(path string, perm fs.FileMode, fill func(io.Writer) error) error {
	return write(path, fill, perm, func(temp, path string) error {
		// A link, unlike a rename, refuses to replace its target.
		err := os.Link(temp, path)
		if err == nil {
			return nil
		}
		if _, statErr := os.Lstat(path); statErr == nil {
			return fs.ErrExist
		}
		// FAT and exFAT, as on a custodian's USB stick, have no links.
		return os.Rename(temp, path)
	})
}

// Replace writes a file, replacing any that is there in one step.
func Replace(path string, data []byte, perm fs.FileMode) error {
	return write(path, writing(data), perm, os.Rename)
}

func writing(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

func write(path string, fill func(io.Writer) error, perm fs.FileMode, publish func(temp, path string) error) error {
	dir := filepath.Dir(path)
	temp, err := os.CreateTemp(dir, ".wcad-*.tmp")
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(temp.Name()) //nolint:errcheck // already gone after a rename

	if err = errors.Join(fill(temp), temp.Chmod(perm), temp.Sync(), temp.Close()); err == nil {
		err = publish(temp.Name(), path)
	}
	if err == nil {
		err = Sync(dir)
	}
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	return nil
}

// Sync flushes a file, or a directory's list of names, to disk.
func Sync(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
