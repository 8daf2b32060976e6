NFPM_VERSION = v2.48.0
NFPM = .cache/nfpm-$(NFPM_VERSION)/nfpm
DIST = dist
# Not every shell expands ~ in an argument of make.
KEY_FILE = "$(patsubst ~/%,$(HOME)/%,$(FEED_KEY))"
PACKAGE_TEST_PACKAGES = $(LAB_PACKAGES) git lintian systemd dbus dnsmasq-base qemu-user-static signify-openbsd openssl

.PHONY: packages feed-key test-packages test-big-endian

# make packages FEED_KEY=FILE signs the feeds with a key from `make feed-key FEED_KEY=FILE`.
packages: $(NFPM)
	NFPM=$(abspath $(NFPM)) FEED_KEY=$(KEY_FILE) packaging/build $(DIST)

feed-key:
	$(if $(FEED_KEY),,$(error Name the new file: make feed-key FEED_KEY=FILE))
	go run ./packaging/feed new-key $(KEY_FILE)

# Cross-compiles for five architectures, which is why `make test` leaves it out.
test-packages: packages
	@.ci/install-packages $(PACKAGE_TEST_PACKAGES)
	NFPM=$(abspath $(NFPM)) FEED_KEY=$(KEY_FILE) SMESH_DIST=$(abspath $(DIST)) $(LAB_TEST) -tags packages ./packaging ./cmd/smesh-lab/e2e/feed

# Some tests of the daemons, under a big-endian kernel like that of most routers.
test-big-endian:
	go test -count=1 -tags bigendian -v -timeout 20m $(TESTFLAGS) ./cmd/smesh-lab/e2e/bigendian

$(NFPM):
	CGO_ENABLED=0 GOBIN=$(abspath $(@D)) go install -trimpath github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
