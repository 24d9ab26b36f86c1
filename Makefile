GOLANGCI_VERSION := v2.15.0
GOLANGCI := bin/tools/$(GOLANGCI_VERSION)/golangci-lint

# Property tests draw the same cases in every run; RAPID_SEED=0 draws new ones.
export RAPID_SEED ?= 1

.PHONY: build demo test lint clean compiler

build: compiler
	go build -trimpath -o bin/wcad ./cmd/wcad

demo: build
	@scripts/install-packages softhsm openssl
	@scripts/demo

test: compiler test-kernels
	@scripts/install-packages softhsm openssl ssh postgres chromium lego certbot
	go test -race -count=1 -timeout 30m ./...
	WCAD_TEST_STORE=postgres go test -race -count=1 -timeout 30m ./ca

lint: compiler $(GOLANGCI) lint-kernels
	@unformatted=$$(gofmt -l . | grep -v /node_modules/); [ -z "$$unformatted" ] || { echo "run gofmt on:" $$unformatted >&2; exit 1; }
	go vet ./...
	$(GOLANGCI) run ./...

$(GOLANGCI):
	CGO_ENABLED=0 GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

compiler:
	@scripts/install-packages cc

clean:
	rm -rf bin dist

-include bench/bench.mk
-include provenance/provenance.mk
-include packaging/dist.mk
