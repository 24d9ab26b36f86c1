# Included by the Makefile.

.PHONY: dist test-tools

dist: build
	@packaging/build

test: test-tools
test test-tools: export PATH := $(PATH):$(abspath bin/tools)

test-tools:
	@scripts/install-packages curl
	@packaging/fetch-promtool bin/tools
