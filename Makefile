# Each target installs what it needs: Python packages into .venv, system packages with apt-get.
# ARGS goes to the target's last command, as in `make bench ARGS=throughput`.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := scripts/install-packages
RUST := scripts/install-rust
ENGINE_SOURCES := $(wildcard native/*.toml native/Cargo.lock native/src/*.rs native/src/*/*.rs)
# What `make test` runs once more, on the engine in Python
ON_BOTH_ENGINES := tests/core tests/linux/test_udp.py
VERSION = $(shell sed -n 's/^__version__ = "\(.*\)"/\1/p' smated/__init__.py)
ARCH = $(shell dpkg --print-architecture)
OWN_SUITE := $(shell . /etc/os-release && echo "$${VERSION_CODENAME:-$$ID}")
SUITE ?= $(OWN_SUITE)
LAST_RELEASE := aaf3e5b

TEST_PACKAGES := bird2 chromium conntrack debootstrap ethtool fonts-dejavu-core gcc git iperf3 iproute2 \
	iptables iputils-ping kmod libc6-dev nftables procps prometheus systemd-container user-mode-linux
BENCH_PACKAGES := iperf3 iproute2 iputils-ping linux-perf mptcpize nftables openssl openvpn wireguard-tools

.PHONY: engine lint-engine demo lint check test bench fuzz soak deb deb-arm64 lint-deb test-packages test-arm64 iproute2

demo: $(VENV)/has-smated iproute2
	@$(MAKE) --silent engine RUST= || echo "So the demo runs on the engine in Python."
	@$(BIN)/smated demo $(ARGS)

lint: $(VENV)/has-extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lint-engine:
	cd native && ../$(RUST) cargo fmt --check
	cd native && ../$(RUST) cargo clippy --quiet --release --locked -- --deny warnings

check: lint
	$(BIN)/pytest -n auto -m 'not (root or docker or slow)' $(ARGS)

# Without root the tests that need TEST_PACKAGES skip.
test: lint engine lint-engine
	@[ "$$(id -u)" != 0 ] || $(INSTALL) $(TEST_PACKAGES)
	$(BIN)/pytest -n auto $(ARGS)
	$(if $(ARGS),,SMATED_ENGINE=python $(BIN)/pytest -n auto $(ON_BOTH_ENGINES))

bench: $(VENV)/has-extra-bench engine build/peers
	@$(INSTALL) $(BENCH_PACKAGES)
	$(BIN)/python -m benchmarks $(ARGS)

# Debian 13's wireguard-go has the offloads that Debian 12's lacks, and runs on both.
build/peers:
	@$(INSTALL) mmdebstrap
	rm -rf $@.unfinished && mkdir -p $(@D)
	mmdebstrap --quiet --variant=extract --include=wireguard-go trixie $@.unfinished
	mv $@.unfinished $@

fuzz: $(VENV)/has-extra-test $(VENV)/has-extra-fuzz engine
	$(BIN)/python -m tests.fuzz $(ARGS)

soak: $(VENV)/has-extra-test $(if $(filter python,$(SMATED_ENGINE)),,engine) iproute2
	$(BIN)/python -m tests.soak.virtual
	$(BIN)/python -m tests.core.sim.sickness
	$(BIN)/python -m tests.soak.real $(ARGS)

ifeq ($(SUITE),$(OWN_SUITE))
deb: $(VENV)/has-extra-deb build/engine/built
	@$(INSTALL) binutils python3
	TOOLS=$(BIN)/python packaging/build-deb "$(ARCH)" build/engine/smated_native-*.whl dist
else
deb:
	packaging/in-debian-root $(SUITE) deb
endif

deb-arm64: $(VENV)/has-extra-deb
	packaging/cross-arm64 $(BIN)/pip
	TOOLS=$(BIN)/python packaging/build-deb arm64 build/arm64/smated_native-*.whl dist

lint-deb: deb
	@$(INSTALL) lintian
	lintian --fail-on error,warning $(ARGS) dist/smated_$(VERSION)_$(SUITE)_$(ARCH).deb

# The package on Debian 13, the upgrade on Debian 12, and the quick tests on Debian 13's Python.
test-packages: $(VENV)/has-extra-test build/$(LAST_RELEASE)/dist
	@$(INSTALL) $(TEST_PACKAGES)
	$(MAKE) deb SUITE=bookworm
	$(MAKE) deb SUITE=trixie
	$(BIN)/pytest tests/deploy/packages.py
	packaging/in-debian-root trixie engine check

build/$(LAST_RELEASE)/dist:
	mkdir -p $(@D)
	git archive $(LAST_RELEASE) | tar -x -C $(@D)
	$(MAKE) -C $(@D) deb VENV=.venv

test-arm64: deb-arm64
	@$(INSTALL) cpio kmod qemu-system-arm
	tests/arm64/boot build/arm64/root dist/smated_$(VERSION)_bookworm_arm64.deb

engine: $(VENV)/has-engine

$(VENV)/has-engine: build/engine/built | $(BIN)/pip
	$(BIN)/pip install --quiet --force-reinstall build/engine/smated_native-*.whl
	@touch $@

build/engine/built: $(ENGINE_SOURCES) | $(BIN)/pip
	@$(RUST) scripts/build-engine $(BIN)/pip
	@touch $@

iproute2:
	@PATH="$$PATH:/usr/sbin:/sbin" command -v tc >/dev/null || $(INSTALL) iproute2

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit( \
	"smated needs Python 3.11 or later: name one, as in `make PYTHON=python3.12 $(MAKECMDGOALS)`")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || $(INSTALL) $(notdir $(PYTHON))-venv
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-smated: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/has-extra-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	@touch $@
