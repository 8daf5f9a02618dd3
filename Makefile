# Kamailio embeds the system's Python, so the environment is built from that one.
PYTHON := /usr/bin/python3
BIN := .venv/bin
export PATH := $(PATH):/usr/sbin:/sbin

SERVER_PACKAGES := kamailio kamailio-python3-modules kamailio-tls-modules python3-venv
TEST_PACKAGES := sip-tester prometheus redis-server postgresql mariadb-server gcc libc6-dev git

.PHONY: run demo test lint server-setup test-setup

run: server-setup
	@exec $(BIN)/python -m scripts.playground

demo: server-setup
	@$(BIN)/python -m scripts.demo

test: test-setup
	$(BIN)/pytest -q -n 2

lint: test-setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

server-setup:
	@scripts/install-packages $(SERVER_PACKAGES)
	@$(MAKE) --no-print-directory -s .venv/.server

test-setup: server-setup
	@scripts/install-packages $(TEST_PACKAGES)
	@$(MAKE) --no-print-directory -s .venv/.test

.venv/.server: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

.venv/.test: .venv/.server
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
