# Every target makes the environment it needs, so Python and make are enough.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-exhaustive lint bench docs notebooks

demo: $(VENV)/.has-package
	$(BIN)/randprox-jax demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not (slow or exhaustive)" $(ARGS)

test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "slow and not exhaustive" $(ARGS)

test-exhaustive: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --dist worksteal -m exhaustive $(ARGS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build

notebooks: $(VENV)/.has-docs
	$(BIN)/python notebooks/run.py $(ARGS)

$(VENV)/.has-package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.has-%: $(VENV)/.has-package
	$(BIN)/python -m pip install --quiet --editable . --group $*
	touch $@
