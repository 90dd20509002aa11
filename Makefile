PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable

# Some images set this. Every process that a test or a benchmark starts would then compile the whole project anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench evaluate simulation chaos spec client setup

demo: .venv/runtime
	@$(BIN)/capbroker demo

test: setup
	$(BIN)/pytest -q -n 4 --dist worksteal -rs

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: setup
	$(BIN)/python -m benchmarks

evaluate: setup
	$(BIN)/python -m evaluation
	$(BIN)/python -m benchmarks.planning

simulation: setup
	$(BIN)/python -m evaluation.simulation

chaos: setup
	$(BIN)/python -m evaluation.chaos

spec: setup
	$(BIN)/python -m spec

client: | $(BIN)/pip
	@$(BIN)/pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist ./client
	@ls dist/capability_broker_client-*.whl

setup: .venv/installed

.venv/installed: .venv/runtime
	@echo "Adding the development tools"
	@$(INSTALL) '.[dev]'
	@touch $@

.venv/runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Setting up .venv"
	@$(INSTALL) .
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	@$(PYTHON) -m venv .venv
