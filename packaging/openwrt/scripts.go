// Package openwrt holds the agent's scripts for OpenWrt. The program carries
// those that `setup` needs, so that it also works without its package.
package openwrt

import "embed"

// Scripts are setup, and the files that it runs or installs.
//
//go:embed setup uci-edit uci-firewall uci-radio init keep
var Scripts embed.FS
