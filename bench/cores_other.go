//go:build !linux

package main

// onEachCore leaves the choice of a processor to the system.
func onEachCore(work func()) { work() }
