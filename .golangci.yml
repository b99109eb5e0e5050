version: "2"

linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - wastedassign
  settings:
    depguard:
      rules:
        library:
          files: ["!$test", "!**/examples/**", "!**/bench/**"]
          deny:
            - { pkg: net, desc: the library has no networking }
            - { pkg: log$, desc: the library reports through Options.Logger }
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    forbidigo:
      forbid:
        - { pattern: '^(fmt\.Print.*|print|println|os\.Exit)$', msg: the library neither prints nor exits }
  exclusions:
    rules:
      - { path: '_test\.go$|^examples/|^bench/', linters: [forbidigo] }
      # An example reads better with a plain deferred clean-up beside log.Fatal.
      - { path: 'example_test\.go$', text: "os.RemoveAll|exitAfterDefer" }

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
