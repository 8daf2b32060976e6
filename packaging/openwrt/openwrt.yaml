# For nfpm: the .ipk of OpenWrt 24.10 and the .apk of 25.12.
name: smesh-agent
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
maintainer: ${MAINTAINER}
description: Access router or relay of an SMesh roaming Wi-Fi mesh
depends: [kmod-vxlan, kmod-macvlan, kmod-nft-dup-inet, kmod-nfnetlink-log, kmod-ifb, kmod-sched-core]
scripts:
  postinstall: openwrt/postinst
  preremove: openwrt/prerm
apk:
  scripts:
    postupgrade: openwrt/postinst
contents:
  - {src: program, dst: /usr/bin/smesh-agent, file_info: {mode: 0755}}
  - {src: settings.yaml, dst: /etc/smesh/agent.yaml, type: config|noreplace, file_info: {mode: 0644}}
  - {src: openwrt/init, dst: /etc/init.d/smesh-agent, file_info: {mode: 0755}}
  - {src: openwrt/keep, dst: /lib/upgrade/keep.d/smesh-agent, file_info: {mode: 0644}}
  - {src: resolver, dst: /usr/libexec/smesh/resolver-agent, file_info: {mode: 0755}}
  - {src: openwrt/uci-edit, dst: /usr/libexec/smesh/uci-edit, file_info: {mode: 0644}}
  - {src: openwrt/uci-firewall, dst: /usr/libexec/smesh/uci-firewall, file_info: {mode: 0755}}
  - {src: openwrt/uci-radio, dst: /usr/libexec/smesh/uci-radio, file_info: {mode: 0755}}
