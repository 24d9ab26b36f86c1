# Included by the Makefile. The examples, and the MCP server and client that the
# end-to-end tests run, come from npm.

NODE_MODULES := examples/node_modules/.package-lock.json

.PHONY: bench-layer bench-witness lint-provenance

test: $(NODE_MODULES)
lint: lint-provenance
demo: bin/demo-servers

# The go.mod keeps whatever Go files a package ships out of ./...
$(NODE_MODULES): examples/package-lock.json
	@scripts/install-packages node npm
	cd examples && npm ci --no-audit --no-fund
	@echo 'module node_modules' >examples/node_modules/go.mod

bin/demo-servers: examples/demo/main.go
	@scripts/install-packages curl
	go build -trimpath -o $@ ./examples/demo

bench-layer: build
	go -C bench run . -layer -wcad $(abspath bin/wcad) $(BENCHFLAGS)

bench-witness: build
	go -C bench run . -witness -wcad $(abspath bin/wcad)

lint-provenance:
	CGO_ENABLED=0 go build ./provenance/...
	CGO_ENABLED=0 GOOS=darwin go build ./provenance/... ./internal/sandbox
