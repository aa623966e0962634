# Each target installs what it needs: Python packages into .venv, system packages with apt-get.
# ARGS goes to the target's last command, as in `make bench ARGS=throughput`.

PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := scripts/install-packages

TEST_PACKAGES := bird2 chromium conntrack debootstrap ethtool fonts-dejavu-core gcc git iperf3 iproute2 \
	iputils-ping kmod libc6-dev nftables procps prometheus systemd-container user-mode-linux
BENCH_PACKAGES := iperf3 iproute2 iputils-ping mptcpize nftables openssl openvpn wireguard-go wireguard-tools

.PHONY: demo lint check test bench fuzz soak iproute2

demo: $(VENV)/has-smated iproute2
	@$(BIN)/smated demo $(ARGS)

lint: $(VENV)/has-extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(BIN)/pytest -n auto -m 'not (root or docker or slow)' $(ARGS)

# Without root the tests that need TEST_PACKAGES skip, so nobody is asked for a password.
test: lint
	@[ "$$(id -u)" != 0 ] || $(INSTALL) $(TEST_PACKAGES)
	$(BIN)/pytest -n auto $(ARGS)

bench: $(VENV)/has-extra-bench
	@$(INSTALL) $(BENCH_PACKAGES)
	$(BIN)/python -m benchmarks $(ARGS)

fuzz: $(VENV)/has-extra-test $(VENV)/has-extra-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

soak: $(VENV)/has-extra-test iproute2
	$(BIN)/python -m tests.soak.virtual
	$(BIN)/python -m tests.soak.real $(ARGS)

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
