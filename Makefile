# Kamailio embeds the system's Python, so the environment is built from that one.
PYTHON := /usr/bin/python3
BIN := .venv/bin
PYTEST_OPTIONS := -n 2
PYTHON_MODULES := app_python3 app_python3s
export PATH := $(PATH):/usr/sbin:/sbin

SERVER_PACKAGES := kamailio kamailio-python3-modules kamailio-tls-modules python3-venv
TEST_PACKAGES := kamailio-lua-modules sip-tester prometheus redis-server gcc libc6-dev git patch logrotate curl
# What only tests without a SIP server of the system need.
TOOL_PACKAGES := postgresql mariadb-server systemd systemd-container tshark lintian mmdebstrap procps
# What the deployments of tests/live/deployments run beside the module.
DEPLOYMENT_PACKAGES := kamailio-redis-modules kamailio-websocket-modules rtpengine-daemon baresip-core

.PHONY: run demo deb bench soak fuzz test test-deb test-kamailio6 test-opensips lint server-setup test-setup

run: server-setup
	@exec $(BIN)/python -m scripts.playground

demo: server-setup
	@$(BIN)/python -m scripts.demo

# For this system, or with DEBIAN=12 or DEBIAN=13 for that release.
deb:
	scripts/build-deb dist $(DEBIAN)

test: test-setup
	scripts/run-tests "" $(BIN)/pytest -q $(PYTEST_OPTIONS)

# make test tries the package for this system's release alone.
test-deb: test-setup
	for release in 12 13; do RP_TEST_DEBIAN=$$release $(BIN)/pytest -q tests/package || exit; done

# In a Debian 13 root, once with each of Kamailio's Python modules.
test-kamailio6: server-setup
	@scripts/install-packages mmdebstrap
	failed=0; for module in $(PYTHON_MODULES); do \
		scripts/in-debian13 RP_TEST_PYTHON_MODULE=$$module \
			scripts/run-tests server pytest -q -p no:cacheprovider $(PYTEST_OPTIONS) tests/live \
			|| failed=1; \
	done; exit $$failed

# Debian 12 has no package of it, so it is not installed for you.
test-opensips:
	@command -v opensips >/dev/null || { \
		echo "opensips is not on PATH; install OpenSIPS 3.6 as docs/guides/opensips.md says" >&2; exit 1; }
	@$(MAKE) --no-print-directory test-setup
	RP_TEST_HOST=opensips scripts/run-tests server $(BIN)/pytest -q $(PYTEST_OPTIONS) tests/live

soak: test-setup
	RP_SOAK_CALLS=100000 RP_SOAK_CLUSTER_CALLS=30000 $(BIN)/pytest -q -s tests/soak

fuzz: test-setup
	@$(MAKE) --no-print-directory -s .venv/.fuzz
	@$(BIN)/python -m tests.fuzz $(ARGS)

bench: test-setup
	@$(BIN)/python -m bench $(ARGS)

lint: test-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

server-setup:
	@scripts/install-packages $(SERVER_PACKAGES)
	@$(MAKE) --no-print-directory -s .venv/.server

test-setup: server-setup
	@scripts/install-packages $(TEST_PACKAGES) $(TOOL_PACKAGES) $(DEPLOYMENT_PACKAGES)
	@$(MAKE) --no-print-directory -s .venv/.test

.venv/.server: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.test: .venv/.server
	$(BIN)/pip install -q -e '.[dev]'
	touch $@

.venv/.fuzz: .venv/.test
	$(BIN)/pip install -q -e '.[fuzz]'
	touch $@
