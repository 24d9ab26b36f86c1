# Included by the Makefile. The benchmarks and the assembly generator are
# modules of their own, so that wcad does not depend on what they use.

IFMA := internal/curve/ifma
GENERATE := go -C $(IFMA)/gen run .
FUZZTIME ?= 30s

.PHONY: bench bench-daemon generate fuzz lint-kernels test-kernels

bench: build
	@scripts/install-packages softhsm
	go -C bench run . -wcad $(abspath bin/wcad) $(BENCHFLAGS)
	$(if $(BENCHFLAGS),,@$(MAKE) --no-print-directory bench-layer bench-witness bench-daemon)

bench-daemon: build
	@scripts/install-packages softhsm postgres
	go -C bench run ./daemon -wcad $(abspath bin/wcad) $(BENCHFLAGS)

generate:
	$(GENERATE) -out ../kernels_amd64.s

# The first line of the assembly names the command that wrote it.
lint-kernels: $(GOLANGCI)
	@[ "$$($(GENERATE) | tail -n +2)" = "$$(tail -n +2 $(IFMA)/kernels_amd64.s)" ] || \
		{ echo "$(IFMA)/kernels_amd64.s is out of date; run make generate" >&2; exit 1; }
	CGO_ENABLED=0 GOARCH=arm64 go build ./warrant/... ./internal/curve/...
	go vet -tags purego ./$(IFMA)/...
	$(GOLANGCI) run --build-tags purego ./$(IFMA)/...
	cd $(IFMA)/gen && go vet . && $(abspath $(GOLANGCI)) run
	cd bench && go vet ./... && $(abspath $(GOLANGCI)) run

test-kernels:
	CGO_ENABLED=0 go test -count=1 -tags purego ./internal/curve/... ./warrant/...

fuzz:
	@set -e; for package in $$(go list ./internal/curve/... ./internal/strictjson ./internal/translog ./ocsp ./warrant); do \
		for target in $$(go test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			echo "$$package $$target"; go test -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) $$package; \
		done; \
	done
