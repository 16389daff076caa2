# Every target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint bench

demo: $(VENV)/has-demo
	$(BIN)/jaxprod demo

test: $(VENV)/has-test
	$(PYTEST)

test-slow: $(VENV)/has-test
	$(PYTEST) -m slow

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	$(BIN)/python -m benchmarks.bootstrap
	$(BIN)/python -m benchmarks.bootstrap_parts
	$(BIN)/python -m benchmarks.montecarlo
	$(BIN)/python -m benchmarks.dynamic_gmm
	$(BIN)/python -m benchmarks.ces_and_cost

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
