# Two sites behind NATs dial an exit, which owns every connection. In the middle
# of the call the line in use is cut. Then the client walks to the other site.
#
#             exit (fibre)
#            /            \
#   gw-1 (DSL) --- r-1 --- r-2 --- gw-2 (LTE)
#                   0      100 metres
name: A line is cut
access_profile: wifi
settings:
  uplink.without_exit: block

nodes:
  - {name: exit, relay: true, uplink: {exit: true, profile: fibre}}
  - {name: gw-1, relay: true, uplink: {profile: dsl, nat: true}}
  - {name: r-1, at: [0, 0]}
  - {name: r-2, at: [100, 0]}
  - {name: gw-2, relay: true, uplink: {profile: lte, nat: true}}

links:
  - {between: [gw-1, r-1], profile: wifi}
  - {between: [r-1, r-2], profile: wifi}
  - {between: [r-2, gw-2], profile: wifi}

cuts:
  - {line: gw-1, after: 6s, for: 6s}

clients:
  - name: walker
    at: [0, 0]
    walk:
      - {to: [0, 0], rest: 16s}
      - {to: [100, 0], in: 4s, rest: 3s}

expect:
  router_handoffs: 1
