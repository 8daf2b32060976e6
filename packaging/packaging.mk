NFPM_VERSION = v2.48.0
NFPM = .cache/nfpm-$(NFPM_VERSION)/nfpm
DIST = dist
PACKAGE_TEST_PACKAGES = $(LAB_PACKAGES) git lintian systemd qemu-user-static

.PHONY: packages test-packages

packages: $(NFPM)
	NFPM=$(abspath $(NFPM)) packaging/build $(DIST)

# Cross-compiles for five architectures, which is why `make test` leaves it out.
test-packages: packages
	@.ci/install-packages $(PACKAGE_TEST_PACKAGES)
	NFPM=$(abspath $(NFPM)) SMESH_DIST=$(abspath $(DIST)) $(LAB_TEST) -tags packages ./packaging

$(NFPM):
	CGO_ENABLED=0 GOBIN=$(abspath $(@D)) go install -trimpath github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
