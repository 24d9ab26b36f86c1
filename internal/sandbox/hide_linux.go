package sandbox

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
)

// hide mounts an empty folder over each. Those above it are mounted on themselves,
// since a mount point cannot be renamed to make way for another. The mounts do not
// spread: the kernel sends none from a new user namespace back to its parent's.
func hide(folders []string) error {
	here, err := unix.Getwd()
	if err != nil {
		return err
	}
	var above []string
	for i, folder := range folders {
		if folders[i], err = filepath.EvalSymlinks(folder); err != nil {
			return fmt.Errorf("hiding %s: %w", folder, err)
		}
		for dir := filepath.Dir(folders[i]); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			above = append(above, dir)
		}
	}
	slices.Sort(above) // from the top, so that no mount is copied by a later one
	for _, dir := range slices.Compact(above) {
		if err := unix.Mount(dir, dir, "", unix.MS_BIND|unix.MS_REC, ""); err != nil {
			return fmt.Errorf("holding %s in place: %w", dir, err)
		}
	}
	slices.Sort(folders)
	for _, folder := range slices.Backward(folders) { // one may lie within another
		if err := unix.Mount("tmpfs", folder, "tmpfs", unix.MS_RDONLY|unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOEXEC, "size=4k"); err != nil {
			return fmt.Errorf("hiding %s: %w", folder, err)
		}
	}
	return os.Chdir(here) // it was entered before the mounts, and may be under one
}
