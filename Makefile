PREFIX ?= /usr/local
GO ?= go
# For example: make bench BENCH='--runs 1 grid'
BENCH ?=
# For example: make test TEST='-run Reboot ./e2e'
TEST ?= ./...

LINT_VERSION := v2.15.0
LINT := build/tools/golangci-lint
LAB_PACKAGES := iproute2 nftables busybox
TEST_PACKAGES := $(LAB_PACKAGES) gcc libc6-dev iputils-ping isc-dhcp-client dhcpcd-base tshark

# Debian keeps nft, tc and babeld off the PATH of ordinary users.
export PATH := $(PATH):/usr/sbin:/sbin

.PHONY: build demo install test bench lint clean

build:
	cd src && CGO_ENABLED=0 $(GO) build -trimpath -ldflags='-s -w' -o ../build/ ./cmd/meshcluster ./cmd/meshlab

demo: build
	@ci/need $(LAB_PACKAGES)
	@ci/with-namespaces build/meshlab demo

install: build
	install -D -t '$(DESTDIR)$(PREFIX)/bin' build/meshcluster build/meshlab

# Not cached: Go does not know that the end-to-end tests depend on the daemon.
test:
	@ci/need $(TEST_PACKAGES)
	cd src && CGO_ENABLED=1 ../ci/with-namespaces $(GO) test -race -count=1 -timeout 15m $(TEST)
	@test -e ../shared/topologies/leipzig.json || echo 'SKIPPED: the tests on ../shared/topologies/leipzig.json, which is absent'

bench: build
	@ci/need $(LAB_PACKAGES) babeld
	@ci/with-namespaces build/meshlab bench $(BENCH)

lint:
	@ci/need shellcheck
	@$(LINT) version --short 2>/dev/null | grep -qx '$(LINT_VERSION:v%=%)' || \
		GOBIN='$(CURDIR)/build/tools' $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	cd src && $(GO) vet ./...
	cd src && ../$(LINT) run ./...
	grep -rlE '^#!.*\b(ba)?sh\b' .ci ci $(wildcard files) | xargs shellcheck

clean:
	rm -rf build
