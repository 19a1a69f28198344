# Each target sets up .venv first. That needs Python 3.11 or later and a C compiler.

PYTHON ?= python3
BIN := .venv/bin
SOURCES := pyproject.toml setup.py $(wildcard csrc/*/*.[ch] csrc/*/*.py)

.PHONY: demo test test-all floors lint bench firmware clean

demo: .venv/.installed
	$(BIN)/hil demo

test: .venv/.installed-test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

# Many slow tests wait on the clock, so there is a worker to spare. The paced ones need idle cores.
test-all: .venv/.installed-test
	$(BIN)/pytest -n $$(($$(nproc) + 1)) --dist worksteal -m "not paced"
	$(BIN)/pytest -n 4 -m paced

# The smoke test, with each dependency at the lowest version that pyproject.toml allows.
floors: .venv/.installed
	$(PYTHON) -m venv --clear build/floors
	build/floors/bin/python -m pip install --quiet hypothesis pytest $$($(PYTHON) .ci/floors.py)
	PYTHONPATH=$(CURDIR) build/floors/bin/pytest -q tests/test_smoke.py

lint: .venv/.installed-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-bench
	$(BIN)/python -m benchmarks

firmware:
	$(MAKE) -C csrc/target

clean:
	rm -rf .venv build out *.egg-info
	find hil firmware_bridge -name '*.so' -delete

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.installed-%: $(SOURCES) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@ .venv/.installed
