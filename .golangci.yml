version: "2"

run:
  tests: true
  build-tags: [wifi, bigendian, packages]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - intrange
    - makezero
    - misspell
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    depguard: # which folders may import which
      rules:
        shared:
          files: ["${base-path}/shared/**"]
          list-mode: lax
          deny:
            - {pkg: smesh/agent, desc: shared imports neither daemon}
            - {pkg: smesh/gateway, desc: shared imports neither daemon}
            - {pkg: smesh/cmd, desc: shared imports no program}
        agent:
          files: ["${base-path}/agent/**"]
          list-mode: lax
          deny:
            - {pkg: smesh/gateway, desc: the daemons meet only in shared}
            - {pkg: smesh/cmd, desc: the agent imports no program}
        gateway:
          files: ["${base-path}/gateway/**"]
          list-mode: lax
          deny:
            - {pkg: smesh/agent, desc: the daemons meet only in shared}
            - {pkg: smesh/cmd, desc: the gateway imports no program}
        small-agent:
          files: ["${base-path}/agent/**", "${base-path}/shared/**", "${base-path}/cmd/smesh-agent/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: net/http, desc: the agent must fit a 16 MB router}
            - {pkg: github.com/hashicorp/memberlist, desc: the agent must fit a 16 MB router}
            - {pkg: github.com/prometheus, desc: the agent must fit a 16 MB router}
            - {pkg: golang.zx2c4.com/wireguard, desc: the agent must fit a 16 MB router}
        parts:
          files: ["${base-path}/agent/*/**", "${base-path}/gateway/*/**", "${base-path}/shared/trust/**", "${base-path}/shared/radio/**"]
          list-mode: lax
          deny:
            - {pkg: smesh/shared/node$, desc: a part declares what it needs of its node}
        pure:
          files: ["${base-path}/shared/linkstate/**", "${base-path}/shared/directory/**", "${base-path}/agent/handoff/**", "${base-path}/agent/lease/**", "${base-path}/agent/quality/**", "${base-path}/agent/roaming/**", "${base-path}/agent/discovery/**", "${base-path}/gateway/owner/**", "${base-path}/shared/radio/search/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: net$, desc: protocols do no I/O}
            - {pkg: os, desc: protocols do no I/O}
            - {pkg: syscall, desc: protocols do no I/O}
            - {pkg: golang.org/x/sys, desc: protocols do no I/O}
            - {pkg: smesh/shared/kernel, desc: protocols do no I/O}
            - {pkg: smesh/shared/dataplane, desc: protocols do no I/O}
            - {pkg: smesh/shared/node, desc: protocols do no I/O}
            - {pkg: smesh/shared/store, desc: protocols do no I/O}
        addresses:
          files: ["${base-path}/agent/lease/**", "${base-path}/agent/dhcp/**"]
          list-mode: lax
          deny:
            - {pkg: smesh/agent/handoff, desc: addresses know nothing of handoff modes}
        kernel:
          files: ["${base-path}/shared/kernel/**"]
          list-mode: lax
          deny:
            - {pkg: smesh/shared/linkstate, desc: the kernel layer knows nothing of the mesh}
            - {pkg: smesh/shared/dataplane, desc: the kernel layer knows nothing of the mesh}
            - {pkg: smesh/shared/node, desc: the kernel layer knows nothing of the mesh}
            - {pkg: smesh/shared/trust, desc: the kernel layer knows nothing of the mesh}
        foundations:
          files: ["${base-path}/shared/addr/**", "${base-path}/shared/config/**", "${base-path}/shared/store/**", "${base-path}/shared/wire/**"]
          list-mode: lax
          allow: [smesh/shared/addr, smesh/shared/config, smesh/shared/sorted, smesh/shared/store, smesh/shared/wire]
          deny:
            - {pkg: smesh/shared, desc: the foundations import only each other}
    errcheck:
      exclude-functions:
        - fmt.Fprint
        - fmt.Fprintf
        - fmt.Fprintln
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: context-as-argument
        - name: error-naming
        - name: error-return
        - name: error-strings
        - name: errorf
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: superfluous-else
        - name: time-naming
        - name: unreachable-code
        - name: var-declaration
        - name: file-length-limit
          arguments: [{max: 400}]
  exclusions:
    generated: strict
    rules:
      - linters: [errcheck]
        source: '^\s*defer (.*\.Close|os\.Remove|os\.RemoveAll)\(.*\)'

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
