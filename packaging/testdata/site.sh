# Sourced by the scripts that `container` runs. The container is gw-1 of the guide:
#
#   gw-2 --- internet --- eth0 [gw-1] mesh0 --- router --- phone

export DEBIAN_FRONTEND=noninteractive
began=$(date +%s)
step() { echo "- $* (at $(($(date +%s) - began)) s)"; }
fail() { echo "FAILED: $*" >&2 && exit 1; }
trap '[ $? = 0 ] || { journalctl -n 25 -u "smesh-*"; tail -n 10 /tmp/*.log; }' EXIT

# await COMMAND... waits for it to succeed.
await() {
	deadline=$(($(date +%s) + 60))
	until "$@" >/tmp/await.log 2>&1; do
		[ "$(date +%s)" -lt $deadline ] || fail "never came true: $*"
		sleep 0.1
	done
}

# says TEXT COMMAND... succeeds if the command prints the text, however it ends.
says() {
	text=$1
	shift
	"$@" >/tmp/said.log 2>&1 || true
	grep -qF -- "$text" /tmp/said.log
}

# refuses TEXT COMMAND... expects the command to fail, and to print the text.
refuses() {
	text=$1
	shift
	! "$@" >/tmp/said.log 2>&1 || fail "this succeeded: $*"
	grep -qF -- "$text" /tmp/said.log || fail "no \"$text\" from: $*"
}

# guide HEADING prints the first shell commands under a heading of the guide.
guide() {
	awk -v heading="^#.*$1" '$0 ~ heading { found = 1 } copying && /^```/ { exit } copying { print }
		found && /^```sh/ { copying = 1 } END { exit !copying }' /root/deployment.md
}

# cable HERE NAMESPACE THERE [FROM] joins a new namespace to the gateway, or to the namespace FROM.
cable() {
	ip netns add "$2"
	ip ${4:+-n "$4"} link add "$1" up type veth peer name "$3" netns "$2"
	ip -n "$2" link set "$3" up
	ip -n "$2" link set lo up
}

build_site() {
	cable eth0 internet wan
	ip addr add 198.51.100.2/24 dev eth0
	ip route add default via 198.51.100.1
	ip -n internet addr add 198.51.100.1/24 dev wan
	ip -n internet addr add 203.0.113.9/32 dev lo
	cable wan2 gw-2 eth0 internet
	ip -n internet addr add 192.0.2.1/24 dev wan2
	ip -n gw-2 addr add 192.0.2.2/24 dev eth0
	ip -n gw-2 route add default via 192.0.2.1
	ip netns exec internet sh -c 'echo 1 >/proc/sys/net/ipv4/ip_forward'
	mkdir /tmp/www
	echo welcome >/tmp/www/index.html
	ip netns exec internet busybox httpd -h /tmp/www
	ip netns exec internet dnsmasq --conf-file=/dev/null --no-resolv --address=/www.example.org/203.0.113.9 --local=/#/ --pid-file=
	cable mesh0 router mesh0
	ip -n router link set mesh0 mtu 1600
	cable access phone wlan0 router
	for program in agent gateway; do
		dpkg-deb -x /root/test/smesh-${program}_*.deb /tmp/unpacked
	done
}

# start ROLE NAMESPACE SETTINGS runs a daemon that is not under test.
start() {
	echo "{name: $2, run_dir: $2, state_dir: $2, $3}" >"/tmp/$2.yaml"
	ip netns exec "$2" "/tmp/unpacked/usr/bin/smesh-$1" run -c "/tmp/$2.yaml" 2>"/tmp/$2.log" &
}
start_router() { start agent router 'mesh.interfaces: mesh0, access.interface: access'; }
start_second_gateway() { start gateway gw-2 "uplink.interface: eth0, uplink.resolvers: 192.0.2.1, $1"; }

# get_online CLIENT has it take a lease, look up a name and fetch a page. Its address is left in /tmp/CLIENT.address.
get_online() {
	cat >/tmp/bound <<-'END'
		#!/bin/sh
		[ "$1" = bound ] || exit 0
		ip addr replace "$ip/$mask" dev wlan0
		ip route replace default via "$router"
		echo "$ip" >"/tmp/$CLIENT.address"
		echo "nameserver ${dns%% *}" >"/etc/netns/$CLIENT/resolv.conf"
	END
	chmod +x /tmp/bound
	mkdir -p "/etc/netns/$1"
	await env CLIENT="$1" ip netns exec "$1" busybox udhcpc -fqn -T 1 -i wlan0 -s /tmp/bound
	await fetches "$1" www.example.org
}
fetches() { [ "$(ip netns exec "$1" timeout 2 busybox wget -qO- "http://$2/")" = welcome ]; }
