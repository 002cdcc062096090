# Each target sets up what it needs, in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# One more than the cores, since many tests wait for a clock.
JOBS ?= $(shell $(PYTHON) -c 'import os; print(min(os.cpu_count() + 1, 8))')

.PHONY: install demo test test-all lint bench docs clean

install: .venv/with-monitor

demo: install
	$(BIN)/sdr-cr demo

PYTEST := PYTHONDONTWRITEBYTECODE= $(BIN)/pytest
SIDE_BY_SIDE := --numprocesses $(JOBS) --dist worksteal

test: .venv/with-test
	$(PYTEST) $(SIDE_BY_SIDE) -m 'not slow and not realtime'

# Those and the slow ones, and then, one at a time, the ones that keep real time.
test-all: .venv/with-test
	$(PYTEST) $(SIDE_BY_SIDE) -m 'not realtime'
	$(PYTEST) -m realtime

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/with-test
	$(BIN)/python -m benchmarks $(ONLY)

docs: install
	$(BIN)/python docs/generate.py

clean:
	rm -rf .venv

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "sdr-cr needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	@echo "Installing sdr-cr[$*] into .venv"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
