# Each target sets up .venv as far as it needs. To choose a torch build:
#   make run TORCH="torch --index-url https://download.pytorch.org/whl/cpu"
PYTHON ?= python3
TORCH ?=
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
	$(BIN)/python -m benchmarks.search
	$(BIN)/python -m benchmarks.loops
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.alignment
	$(BIN)/python -m benchmarks.query
	$(BIN)/python -m benchmarks.archive
	$(BIN)/python -m benchmarks.families --scale
	$(BIN)/python -m benchmarks.catalogue
	$(BIN)/python -m benchmarks.humming --speed
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.scholarly
	$(BIN)/python -m benchmarks.folder
	$(BIN)/python -m benchmarks.sweep
	$(BIN)/python -m benchmarks.performances speed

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
