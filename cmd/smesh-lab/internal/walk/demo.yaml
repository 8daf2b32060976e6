# A client walks past six routers and comes back. The two islands have no link
# between them but the Internet. Every hop is Wi-Fi, and no two lines are alike.
# Each provider has an IPv6 prefix of its own, and drops the others'.
#
#   gw-1 (fibre)                gw-2 (DSL)
#     \                         /             relay
#     r-1 --- r-2 --- r-3 --- r-4            /     \
#                                          r-5     gw-3 (LTE)
#      0      100     200     300          400     500 metres
name: The walk
mode: steered
access: {clear: 55, limit: 110}
access_profile: wifi

nodes:
  - {name: gw-1, relay: true, uplink: {profile: fibre, ipv6: true}}
  - {name: r-1, at: [0, 0]}
  - {name: r-2, at: [100, 0]}
  - {name: r-3, at: [200, 0]}
  - {name: r-4, at: [300, 0]}
  - {name: gw-2, relay: true, uplink: {profile: dsl, ipv6: true, peers: []}} # finds the others over the mesh
  - {name: r-5, at: [400, 0]}
  - {name: relay, relay: true}
  - {name: gw-3, at: [500, 0], uplink: {profile: lte, ipv6: true, peers: [gw-1]}}

links:
  - {between: [gw-1, r-1], profile: wifi}
  - {between: [r-1, r-2], profile: wifi}
  - {between: [r-2, r-3], profile: wifi}
  - {between: [r-3, r-4], profile: wifi}
  - {between: [r-4, gw-2], profile: wifi}
  - {between: [r-5, relay], profile: wifi}
  - {between: [relay, gw-3], profile: wifi}

clients:
  - name: walker
    at: [0, 0]
    walk:
      - {to: [500, 0], in: 26s, rest: 2s}
      - {to: [0, 0], in: 26s, rest: 2s}

expect:
  router_handoffs: 10
  gateway_handoffs: 4
  nearest: {r-1: gw-1, r-2: gw-1, r-3: gw-2, r-4: gw-2, r-5: gw-3, gw-3: gw-3}
