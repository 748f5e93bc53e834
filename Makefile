PREFIX ?= /usr/local
GO ?= go
# For example: make bench BENCH='--runs 1 grid'
BENCH ?=
# For example: make test TEST='-run Reboot ./e2e'
TEST ?= ./...
# For example: make packages ARCHES=mips_24kc KEY=feed.key RELEASE=2
ARCHES ?=
KEY ?=
RELEASE ?= 1
# For example: make test-vm KERNELS=radio
KERNELS ?=

LINT_VERSION := v2.15.0
LINT := build/tools/golangci-lint
NODE_TOOLS := ci/luci/node_modules/.bin
LAB_PACKAGES := iproute2 nftables busybox
TEST_PACKAGES := $(LAB_PACKAGES) gcc libc6-dev iputils-ping isc-dhcp-client dhcpcd-base tshark signify-openbsd dnsmasq-base avahi-daemon avahi-utils dbus-daemon

# Debian keeps nft, tc and babeld off the PATH of ordinary users.
export PATH := $(PATH):/usr/sbin:/sbin
# The date of the files in a package.
export SOURCE_DATE_EPOCH ?= $(shell git log -1 --format=%ct 2>/dev/null)

.PHONY: build demo install meshpack packages image test test-packages test-vm test-openwrt bench lint clean

build:
	cd src && CGO_ENABLED=0 $(GO) build -trimpath -ldflags='-s -w' -o ../build/ ./cmd/meshcluster ./cmd/meshlab

demo: build
	@ci/need $(LAB_PACKAGES)
	@ci/with-namespaces build/meshlab demo

install: build
	install -D -t '$(DESTDIR)$(PREFIX)/bin' build/meshcluster build/meshlab

meshpack:
	cd src && CGO_ENABLED=0 $(GO) build -trimpath -o ../build/ ./cmd/meshpack

packages: meshpack
	build/meshpack --key '$(KEY)' --release '$(RELEASE)' $(ARCHES)

# The script finds its variables in the environment, where no invite needs quoting.
image: build meshpack
	@ci/image

# Not cached: Go does not know that the end-to-end tests depend on the daemon.
test:
	@ci/need $(TEST_PACKAGES)
	cd src && CGO_ENABLED=1 ../ci/with-namespaces $(GO) test -race -count=1 -timeout 15m $(TEST)
	@test -e ../shared/topologies/leipzig.json || echo 'SKIPPED: the tests on ../shared/topologies/leipzig.json, which is absent'

test-packages: packages
	@ci/test-packages

test-vm:
	@ci/test-vm $(KERNELS)

test-openwrt:
	@ci/test-openwrt "$(ROOTFS)"

bench: build
	@ci/need $(LAB_PACKAGES) babeld
	@ci/with-namespaces build/meshlab bench $(BENCH)

lint:
	@ci/need shellcheck npm
	@$(LINT) version --short 2>/dev/null | grep -qx '$(LINT_VERSION:v%=%)' || \
		GOBIN='$(CURDIR)/build/tools' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	cd src && $(GO) vet -tags vm,openwrt ./...
	cd src && ../$(LINT) run --build-tags vm,openwrt ./...
	grep -rlE '^#!.*\b(ba)?sh\b' --exclude-dir=node_modules .ci ci files package | xargs shellcheck
	@test $(NODE_TOOLS) -nt ci/luci/package-lock.json || npm ci --prefix ci/luci --ignore-scripts --no-audit --no-fund
	$(NODE_TOOLS)/eslint --config ci/luci/eslint.config.js luci-app-meshcluster
	$(NODE_TOOLS)/tsc --project ci/luci

clean:
	rm -rf build
