package main

import "errors"

// The exit statuses, on which scripts depend.
const (
	exitDone    = 0
	exitRefused = 1
	exitUsage   = 2 // or the environment: any error that is not marked otherwise
	exitPending = 3
)

// An exitError is an error with an exit status of its own.
type exitError struct {
	error
	code int
}

func (e exitError) Unwrap() error { return e.error }

// refused marks err, if it is not nil, as a verdict on the input.
func refused(err error) error {
	if err == nil {
		return nil
	}
	return exitError{err, exitRefused}
}

// pending marks err as "not yet: others must act first".
func pending(err error) error { return exitError{err, exitPending} }

func exitCode(err error) int {
	if err == nil {
		return exitDone
	}
	if marked, ok := errors.AsType[exitError](err); ok {
		return marked.code
	}
	return exitUsage
}
