# Every target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint benchmark check-install

demo: $(VENV)/.base
	$(BIN)/gpdask demo --overwrite

test: $(VENV)/.test
	$(BIN)/python -m pytest

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# ONLY="fit meuse" runs some of them.
benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(ONLY)

# Installs the last commit from a wheel and from a git URL, and runs the demo elsewhere.
check-install:
	PYTHON=$(PYTHON) bash .ci/check-install

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.benchmark: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(subst .,,$(notdir $@))]"
	@# The tests compare with one class of cofi, whose other parts need gigabytes of packages.
	$(BIN)/python -m pip install --quiet --no-deps cofi==0.2.12
	touch $@
