PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: train test lint study accuracy builtins benchmark

train: .venv/.base  # make train ARGS="method=cpinn case=case2"
	$(BIN)/python train.py $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: .venv/.base
	$(BIN)/python scripts/study.py $(ARGS)

accuracy: .venv/.base
	$(BIN)/python scripts/accuracy.py "$(DATA)"
	$(BIN)/python scripts/accuracy_materials.py "$(DATA)"

builtins: .venv/.base
	$(BIN)/python scripts/train_builtins.py

benchmark: .venv/.benchmark
	$(BIN)/python scripts/benchmark_step.py
	$(BIN)/python scripts/benchmark_scaling.py
	$(BIN)/python scripts/benchmark_solvers.py "$(DATA)"
	$(BIN)/python scripts/benchmark_fno.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev .venv/.benchmark: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ .venv/.base
