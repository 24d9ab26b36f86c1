version: "2"

run:
  tests: true
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - gocritic
    - gosec
    - misspell
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    gosec:
      excludes:
        - G104 # errcheck does this
        - G115 # every integer conversion; field arithmetic and codecs narrow on purpose
        - G304 # a command-line tool opens the files that its user names
        - G703 # the same, found by taint analysis
        - G704 # and a client calls the address that its user names
    misspell:
      ignore-rules: [ect] # Execution Context Token
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Closing what was only read cannot lose data; writers go through internal/durable.
      - linters: [errcheck]
        source: 'defer .*\.Close\(\)'
      # Tests run real programs, hold throw-away secrets and seed their randomness.
      - linters: [gosec]
        path: _test\.go
        text: 'G101|G204|G301|G302|G306|G404|G702|G705'
      # The test helpers Must and Check read best unqualified.
      - linters: [revive, staticcheck]
        path: _test\.go
        source: '\. ".*/pkitest"'

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable:
    - gofmt
