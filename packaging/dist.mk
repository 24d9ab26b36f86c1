# Included by the Makefile.

.PHONY: dist test-tools

# The version comes from git, whatever GOFLAGS says.
dist: compiler
	go build -trimpath -buildvcs=auto -o bin/wcad ./cmd/wcad
	@packaging/build

test: test-tools
test test-tools: export PATH := $(PATH):$(abspath bin/tools)

test-tools:
	@scripts/install-packages curl
	@packaging/fetch-promtool bin/tools
