package main

import (
	"errors"
	"os"
	"strconv"

	"golang.org/x/sys/unix"
)

// onEachCore runs work confined to each of two processors in turn. A virtual
// machine's processors can differ in speed by half, so one of them alone is no
// measure of what both should give.
func onEachCore(work func()) {
	var allowed unix.CPUSet
	check(unix.SchedGetaffinity(0, &allowed))
	defer confine(&allowed)
	for cpu, left := 0, min(2, allowed.Count()); left > 0; cpu++ {
		if allowed.IsSet(cpu) {
			var one unix.CPUSet
			one.Set(cpu)
			confine(&one)
			work()
			left--
		}
	}
}

func confine(cpus *unix.CPUSet) {
	for _, thread := range must(os.ReadDir("/proc/self/task")) {
		if err := unix.SchedSetaffinity(must(strconv.Atoi(thread.Name())), cpus); !errors.Is(err, unix.ESRCH) {
			check(err)
		}
	}
}
