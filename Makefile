# Each target sets up .venv as far as it needs. To choose a torch build:
#   make run TORCH="torch --index-url https://download.pytorch.org/whl/cpu"
# To give the benchmark options:
#   make bench BENCH="--against 840d0e6"
PYTHON ?= python3
TORCH ?=
BENCH ?=
BIN := .venv/bin

.PHONY: run test lint docs bench torch

run: .venv/.core
	$(BIN)/python evaluate.py -m scale=0,1,2

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	$(BIN)/mkdocs build --strict --config-file .ci/mkdocs.yml

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed $(BENCH)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Runs before the package's own install, which then accepts the torch that it finds.
torch: $(BIN)/python
	$(if $(TORCH),$(BIN)/python -m pip install --quiet $(TORCH))

.venv/.core: pyproject.toml | torch
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | torch
	$(BIN)/python -m pip install --editable ".[$*]"
	touch $@
