//go:build !amd64 || purego

package ifma

// Native returns nil: this build has no assembly.
func Native() *Kernels { return nil }
