package doctor

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"smesh/shared/config"
)

// feature is something that a kernel may be built without.
type feature struct {
	name   string
	needed bool
	probe  func() error
	// module is OpenWrt's package, if it has one.
	module string
	// options are what a kernel must be built with.
	options string
}

// installer is the command that fetches OpenWrt's packages, or empty on another system.
func installer() string {
	if _, err := os.Stat("/etc/openwrt_release"); err != nil {
		return ""
	}
	if _, err := exec.LookPath("opkg"); err == nil {
		return "opkg update && opkg install"
	}
	return "apk -U add"
}

func (e *exam) features() []feature {
	gateway := e.role == config.Gateway
	associated := e.Access.Serves() && e.Access.Mode == config.Associated
	ipv6 := !e.Mesh.Prefix6.Off && (gateway || e.Access.Serves())
	return []feature{
		{"IPv6", true, probeIPv6, "", "CONFIG_IPV6, and without ipv6.disable=1 on its command line"},
		{"VXLAN-GPE", true, probeTunnel, "kmod-vxlan", "CONFIG_VXLAN"},
		{"routes into tunnels", true, probeTunnelRoutes, "", "CONFIG_LWTUNNEL (OpenWrt: CONFIG_KERNEL_LWTUNNEL)"},
		{"policy routing", true, probeRules, "", "CONFIG_IP_MULTIPLE_TABLES"},
		{"macvlan", associated, probeMacvlan, "kmod-macvlan", "CONFIG_MACVLAN"},
		{"nftables dup", true, probeDup, "kmod-nft-dup-inet", "CONFIG_NFT_DUP_IPV4"},
		{"IPv6 policy routing", ipv6, probeRules6, "", "CONFIG_IPV6_MULTIPLE_TABLES, or set mesh.prefix6 to off"},
		{"nftables dup and reject for IPv6", ipv6, probeTables6, "kmod-nft-dup-inet", "CONFIG_NFT_DUP_IPV6 and CONFIG_NFT_REJECT_IPV6, or set mesh.prefix6 to off"},
		{"nflog", true, probeNflog, "kmod-nfnetlink-log", "CONFIG_NFT_LOG and CONFIG_NETFILTER_NETLINK_LOG"},
		{"queues for caps and shares", e.needsQueues(), probeQueues, "kmod-ifb kmod-sched-core", "CONFIG_IFB, CONFIG_NET_SCH_HTB, CONFIG_NET_SCH_TBF, CONFIG_NET_SCH_INGRESS, CONFIG_NET_CLS_U32 and CONFIG_NET_ACT_MIRRED"},
		{"NAT", gateway, probeNAT, "kmod-nft-nat", "CONFIG_NFT_NAT and CONFIG_NFT_MASQ"},
		{"nftables socket", gateway, probeSocket, "kmod-nft-socket", "CONFIG_NFT_SOCKET"},
		{"conntrack netlink", gateway, probeConntrack, "kmod-nf-conntrack-netlink", "CONFIG_NF_CT_NETLINK"},
		{"WireGuard or TUN", gateway, probeWireGuard, "kmod-wireguard", "CONFIG_WIREGUARD, or CONFIG_TUN and /dev/net/tun"},
	}
}

func (e *exam) kernel() { e.probe(e.features(), installer()) }

func (e *exam) probe(features []feature, installer string) {
	var present []string
	err := inScratchNamespace(func() {
		for _, f := range features {
			if !f.needed {
				continue
			}
			err := f.probe()
			switch text := fmt.Sprintf("the kernel lacks %s: %v", f.name, err); {
			case err == nil:
				present = append(present, f.name)
			case installer != "" && f.module != "":
				e.prescribe(Fail, text, installer+" "+f.module)
			default:
				e.report(Fail, text, "use a kernel with "+f.options+"; reboot if the kernel was upgraded")
			}
		}
	})
	switch {
	case errors.Is(err, unix.EINVAL):
		e.report(Warn, "cannot try the kernel's features, as it has no network namespaces", "start the daemon, which names any feature that it misses")
	case err != nil:
		e.unable("try the kernel's features", err)
	case len(present) > 0:
		e.ok("has %s", strings.Join(present, ", "))
	}
}

// inScratchNamespace calls do in a new network namespace, which vanishes with
// all that was made in it.
func inScratchNamespace(do func()) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // never unlocked, so the thread ends with the goroutine
		if unix.Gettid() == unix.Getpid() {
			// The main thread cannot end, and /proc/self would follow it into the namespace.
			defer runtime.UnlockOSThread()
			done <- inScratchNamespace(do)
			return
		}
		err := unix.Unshare(unix.CLONE_NEWNET)
		if err == nil {
			do()
		}
		done <- err
	}()
	return <-done
}
