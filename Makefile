VERSION ?= $(shell packaging/version)
LDFLAGS = -X smesh/shared/cli.Version=$(VERSION)

# Debian packages, installed when missing.
LAB_PACKAGES = iproute2 nftables busybox ethtool
BENCH_PACKAGES = $(LAB_PACKAGES) babeld
TEST_PACKAGES = $(LAB_PACKAGES) chromium isc-dhcp-client dhcpcd-base sip-tester avahi-daemon avahi-utils dbus-daemon

PURE = /(directory|linkstate|handoff|owner)$$

LINT_VERSION = v2.15.0
LINT = .cache/golangci-lint-$(LINT_VERSION)/golangci-lint

# The lab needs root; with no sudo it tries a user namespace. -H keeps root's
# files out of the user's Go caches.
AS_ROOT = $(shell [ "$$(id -u)" = 0 ] || ! command -v sudo >/dev/null || echo 'sudo -E -H env "PATH=$$PATH"')
LAB_TEST = $(AS_ROOT) go test -count=1 -p 2 -parallel 4 -timeout 20m $(TESTFLAGS)

.PHONY: build demo bench bench-short test test-sim test-unit test-lab test-wifi build-released build-race test-race-walk test-tools tools lint clean

build:
	CGO_ENABLED=0 go build -ldflags '$(LDFLAGS)' -o bin/ ./cmd/...

# make demo DEMOFLAGS='--web 127.0.0.1:9797' also serves the live page.
demo: build
	@.ci/install-packages $(LAB_PACKAGES)
	@mkdir -p out
	$(AS_ROOT) bin/smesh-lab demo $(DEMOFLAGS)

# make bench BENCH='forwarding control' runs only those. A broken connection or
# a wrong source fails it; a missed target does not.
bench: build
	@.ci/install-packages $(BENCH_PACKAGES)
	$(AS_ROOT) bin/smesh-lab bench $(BENCH)

bench-short:
	@$(MAKE) --no-print-directory bench BENCH='--short $(BENCH)'

test:
	@$(MAKE) --no-print-directory -k -j1 test-sim test-unit test-lab

# Every other package outside the lab. RACE=-race adds the race detector.
test-unit: test-tools
	$(if $(RACE),CGO_ENABLED=1) $(AS_ROOT) go test $(RACE) $(TESTFLAGS) $$(go list ./... | grep -vE '^smesh/cmd/smesh-lab|$(PURE)')

# The pure machines have no goroutines for the race detector to watch, and it slows them tenfold.
test-sim:
	go test $(TESTFLAGS) $$(go list ./... | grep -E '$(PURE)')

# The tests mostly wait. With more than two packages at a time their meshes starve each other.
test-lab: build build-released test-tools
	SMESH_BIN=$(CURDIR)/bin $(LAB_TEST) ./cmd/smesh-lab/...

# Left to the first test that needs the released daemons, the compiler would starve the others.
build-released:
	$(LAB_TEST) -run TestTheReleasedCommitBuilds ./cmd/smesh-lab/internal/lab

# The daemons on emulated radios, in a QEMU guest that installs what it lacks.
test-wifi: build
	SMESH_BIN=$(CURDIR)/bin go test -count=1 -p 1 -tags wifi -v -timeout 20m $(TESTFLAGS) ./cmd/smesh-lab/internal/guest ./cmd/smesh-lab/e2e/wifi

build-race:
	@.ci/install-packages gcc libc6-dev
	CGO_ENABLED=1 go build -race -ldflags '$(LDFLAGS)' -o .cache/race/ ./cmd/...

# The walk, with the race detector in the daemons and in the lab.
test-race-walk: build-race
	@.ci/install-packages $(LAB_PACKAGES)
	$(AS_ROOT) .cache/race/smesh-lab demo --report .cache/race/demo.html

test-tools:
	@.ci/install-packages $(TEST_PACKAGES)

# All that any target needs, in one run of apt.
tools:
	@.ci/install-packages $(sort $(TEST_PACKAGES) $(BENCH_PACKAGES) $(PACKAGE_TEST_PACKAGES)) gcc libc6-dev \
		qemu-system-x86 cpio kmod iw hostapd wpasupplicant wireless-regdb

lint: $(LINT)
	$(LINT) run --allow-serial-runners ./...

$(LINT):
	GOBIN=$(abspath $(@D)) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

clean:
	rm -rf bin dist out .cache

-include packaging/packaging.mk
