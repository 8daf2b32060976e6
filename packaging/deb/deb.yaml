# For nfpm, once ./build has filled in the role.
name: smesh-@ROLE@
version: ${VERSION}
version_schema: none
arch: ${ARCH}
section: net
priority: optional
maintainer: ${MAINTAINER}
description: |
  @SUMMARY@ of a roaming Wi-Fi mesh
  SMesh joins routers into one Wi-Fi network in which unmodified clients keep
  their address and their connections as they move between routers and between
  Internet gateways. This package holds the @ROLE@ daemon.
suggests: [hostapd, wpasupplicant, iw, iproute2, wireless-regdb]
deb:
  compression: gzip
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
contents:
  - {src: program, dst: /usr/bin/smesh-@ROLE@, file_info: {mode: 0755}}
  - {src: hostapd-radio, dst: /usr/libexec/smesh-@ROLE@/hostapd-radio, file_info: {mode: 0755}}
  - {src: settings.yaml, dst: /usr/share/smesh/@ROLE@.yaml}
  - {src: resolver, dst: /usr/libexec/smesh/resolver-@ROLE@, file_info: {mode: 0755}}
  - {dst: /etc/smesh, type: dir}
  - {src: ufw-backbone, dst: /etc/ufw/applications.d/smesh-@ROLE@, type: config}
  - {src: ufw-uplink, dst: /etc/ufw/applications.d/smesh-uplink, type: config}
  - {src: firewalld-backbone.xml, dst: /usr/lib/firewalld/services/smesh-@ROLE@.xml}
  - {src: firewalld-uplink.xml, dst: /usr/lib/firewalld/services/smesh-uplink.xml}
  - {src: service, dst: /lib/systemd/system/smesh-@ROLE@.service}
  - {src: man/*, dst: /usr/share/man/man8/}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/smesh-@ROLE@}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_smesh-@ROLE@}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/smesh-@ROLE@.fish}
  - {src: README.md, dst: /usr/share/doc/smesh-@ROLE@/README.md}
  - {src: docs/*, dst: /usr/share/doc/smesh-@ROLE@/docs/}
  - {src: changelog.gz, dst: /usr/share/doc/smesh-@ROLE@/changelog.gz}
  - {src: copyright, dst: /usr/share/doc/smesh-@ROLE@/copyright}
  - {src: licences.gz, dst: /usr/share/doc/smesh-@ROLE@/third-party.gz}
  - {src: lintian-overrides, dst: /usr/share/lintian/overrides/smesh-@ROLE@}
