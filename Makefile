# Every target sets up what it needs in a local virtual environment.
PYTHON ?= $(shell .ci/python)
LOWEST_PYTHON ?= python3.11
VENV ?= .venv
GPU_VENV ?= build/gpu-venv
LOWEST_VENV ?= build/lowest-venv
SLOW_VENV ?= build/slow-venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile
TESTS ?= not slow and not costly
LOWEST_TESTS ?= not slow
SLOW_TESTS ?= slow and not further
BENCHMARKS ?= paper second_paper windows economy release equations targets commands scaling long_runs bootstrap_parts ces_and_cost methods roots robust doubts regressions research variances coverage gpu

# Packages are installed without bytecode. If none were kept, each process would take seconds more.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-estimator test-released test-cluster test-gpu test-lowest newest-jax lint bench bench-gpu docs notebooks

demo: $(VENV)/has-demo
	$(BIN)/jaxprod demo

test: $(VENV)/has-test
	$(PYTEST) -m "$(TESTS)"

# Compiling is most of their time, and JAX 0.10 does it in half the time of later releases.
test-slow:
	mkdir -p $(SLOW_VENV)
	echo "jax<0.11" > $(SLOW_VENV)/pins.txt
	$(MAKE) test TESTS="$(SLOW_TESTS)" VENV=$(SLOW_VENV) PINS="--constraint $(SLOW_VENV)/pins.txt"

test-estimator: $(VENV)/has-test
	$(PYTEST) -m "slow or not slow" -k "$(or $(NAME),$(error Name one, as in NAME=gnr))"

test-released: $(VENV)/has-test
	$(BIN)/pytest -n auto --maxprocesses 4 -m "slow or not slow" tests/estimators/test_released.py

# It needs SLURM's and munge's programs, and starts and stops a cluster of its own.
test-cluster: $(VENV)/has-test-cluster
	$(BIN)/pytest -m "slow or not slow" tests/slurm

# CUDA's libraries take 6 GB, and would change which device the other tests use.
test-gpu:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/has-test-gpu
	$(GPU_VENV)/bin/pytest -n auto --maxprocesses 8 -rP -m "slow or not slow" tests/gpu

# What CI tests, with each package at the lowest version that pyproject.toml allows.
test-lowest:
	mkdir -p $(LOWEST_VENV)
	grep -oE '"[a-z-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | grep -v setuptools > $(LOWEST_VENV)/lowest.txt
	$(MAKE) test TESTS="$(LOWEST_TESTS)" PYTHON=$(LOWEST_PYTHON) VENV=$(LOWEST_VENV) PINS="--constraint $(LOWEST_VENV)/lowest.txt"

# An environment that was made earlier would keep the JAX of that day.
newest-jax: $(VENV)/has-test
	$(BIN)/python -c 'import sys; sys.exit(sys.version_info < (3, 12) and "The newest JAX needs Python 3.12 or later. Install one, and delete $(VENV).")'
	$(BIN)/pip install --quiet --upgrade jax jaxlib

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2

# A missed target fails the run, but only after every benchmark has printed its figures.
bench: $(VENV)/has-bench
	missed=0; for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || missed=1; done; exit $$missed

bench-gpu:
	$(MAKE) VENV=$(GPU_VENV) $(GPU_VENV)/has-test-gpu
	$(GPU_VENV)/bin/python -m benchmarks.gpu

# Any warning, such as a broken link, fails it.
docs: $(VENV)/has-docs
	rm -rf docs/reference docs/notebooks build/site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html"

notebooks: $(VENV)/has-notebooks
	$(BIN)/python -m docs.execute notebooks/*.ipynb

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/has-%
$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile $(PINS) --editable ".[$*]"
	touch $@
