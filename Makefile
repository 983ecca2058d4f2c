PYTHON ?= python3
VENV ?= .venv
ARGS ?= +mission=search
# What pip is asked for. An older GPU or driver needs another build: see docs/performance.md.
TORCH ?= torch==2.13.0
# test-gpu-path needs a build with CUDA and Triton, though no GPU, and keeps it apart (6 GB).
CUDA_TORCH ?= torch==2.14.1
CUDA_VENV ?= .venv-cuda
BIN := $(VENV)/bin

.PHONY: run test test-slow test-gpu-path test-slurm lint

run: $(VENV)/.package
	$(BIN)/python -m torch_prstl.run $(ARGS)

test: $(VENV)/.tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/.slow-tools
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 -m slow

test-gpu-path:
	$(MAKE) VENV="$(CUDA_VENV)" TORCH="$(CUDA_TORCH)" $(CUDA_VENV)/.tools
	PRSTL_TEST_GPU_PATH=1 OMP_NUM_THREADS=1 $(CUDA_VENV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 tests/gpu_path

# Needs Slurm's programs (on Debian: slurmctld, slurmd and munge). It starts a cluster of its own, and stops it.
test-slurm: $(VENV)/.tools
	PRSTL_TEST_SLURM=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest tests/slurm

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

# These libraries depend on PyTorch, so it is named again to keep pip from replacing it.
$(VENV)/.slow-tools: $(VENV)/.tools
	$(BIN)/python -m pip install $(TORCH) --editable ".[test-slow]"
	touch $@
