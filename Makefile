PYTHON ?= python3
NIGHTS ?= ../shared/nights
BIN := .venv/bin
PIP_INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: install install-test demo test lint bench

install: .venv/.installed
install-test: .venv/.installed-test

demo: install
	$(BIN)/apneastream demo

test: install-test
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: install-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install-test .venv-peers/.installed
	$(BIN)/python -m bench --peers .venv-peers/bin/python --nights $(NIGHTS) $(ARGS)

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable .
	$(BIN)/python -m compileall -q apneastream stream replay
	@echo 'Compiling the detectors, once.'
	$(BIN)/python -c 'import apneastream; apneastream.Engine().warm_up()'
	touch $@

.venv/.installed-test: .venv/.installed
	$(PIP_INSTALL) --editable '.[test]'
	touch $@

.venv-peers/.installed: bench/peers.txt
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install --quiet --requirement bench/peers.txt
	touch $@
