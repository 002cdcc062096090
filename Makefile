# Each target sets up what it needs, in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# One more than the cores, since many tests wait for a clock.
JOBS ?= $(shell $(PYTHON) -c 'import os; print(min(os.cpu_count() + 1, 8))')

.PHONY: install demo test test-all test-lowest lint bench docs clean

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

# With the lowest version of each dependency that pyproject.toml allows. These few tests use each
# one that the package needs; `make test-lowest ONLY=tests` runs all the quick ones.
LOWEST := .venv/lowest
USE_EVERY_DEPENDENCY := tests/sources/files tests/config tests/wire tests/dsp/test_shaping.py \
	tests/released/test_released.py::test_log \
	tests/released/test_released.py::test_no_released_name_is_gone \
	tests/released/test_released.py::test_recording_settings_and_calibration \
	tests/jobs/test_cluster.py tests/examples/test_packets.py \
	tests/views/test_monitor.py::test_the_server_shrugs_off_garbage_and_foreign_names \
	tests/test_jit.py::test_a_damaged_cache_is_compiled_again_and_so_mended \
	tests/test_docs.py::test_generated_parts_are_up_to_date

# Another Numba would overwrite the usual cache.
test-lowest: $(LOWEST)/with-test
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/kernels PYTHONDONTWRITEBYTECODE= $(LOWEST)/bin/pytest \
		$(SIDE_BY_SIDE) -m 'not slow and not realtime' $(or $(ONLY),$(USE_EVERY_DEPENDENCY))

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

$(LOWEST)/with-test: pyproject.toml | $(BIN)/pip
	@echo "Installing sdr-cr[test] into $(LOWEST), with the lowest versions"
	@$(BIN)/pip install --quiet --disable-pip-version-check 'uv>=0.8'
	@$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	@$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable '.[test]'
	@touch $@

.venv/with-%: pyproject.toml | $(BIN)/pip
	@echo "Installing sdr-cr[$*] into .venv"
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
