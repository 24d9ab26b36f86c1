// go.work supplies the main module.
module github.com/warrant-ca/wcad/bench

go 1.26.0

require github.com/oasisprotocol/curve25519-voi v0.0.0-20230904125328-1f23a7beb09a
