// Package version names the running build.
package version

import (
	"cmp"
	"runtime/debug"
)

// String returns the module version that the Go toolchain recorded, or "(devel)".
func String() string {
	var recorded string
	if info, ok := debug.ReadBuildInfo(); ok {
		recorded = info.Main.Version
	}
	return cmp.Or(recorded, "(devel)")
}
