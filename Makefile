PYTHON ?= python3
VENV ?= .venv
ARGS ?= +mission=search
# What pip is asked for. An older GPU or driver needs another build: see docs/performance.md.
TORCH ?= torch==2.13.0
BIN := $(VENV)/bin

.PHONY: run test lint

run: $(VENV)/.package
	$(BIN)/python -m torch_prstl.run $(ARGS)

test: $(VENV)/.tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow"

lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# PyTorch comes first, so that the version installed is the one that the tests are run with.
$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(TORCH)
	$(BIN)/python -m pip install --editable .
	touch $@

$(VENV)/.tools: $(VENV)/.package
	$(BIN)/python -m pip install --editable ".[test,lint]"
	touch $@
