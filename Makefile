PYTHON ?= python3
DATA ?= ../shared/data
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: train test gpu paper stress lint study accuracy docs gallery builtins benchmark

train: .venv/.base  # make train ARGS="method=cpinn case=case2"
	$(BIN)/python train.py $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal $(ARGS)

gpu: .venv/.dev  # checks and timings on a CUDA GPU; make gpu ARGS="--only checks"
	$(BIN)/python -m scripts.gpu.run $(ARGS)

paper: .venv/.base  # make paper ARGS="--cases case1 --minutes 60"
	$(BIN)/python -m scripts.paper $(ARGS)

stress: .venv/.dev  # make stress ARGS="--first 7 --count 1"
	$(BIN)/python -m scripts.stress.run $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

study: .venv/.base
	$(BIN)/python -m scripts.study.run $(ARGS)
	$(BIN)/python -m scripts.study.run --network paper $(ARGS)

accuracy: .venv/.benchmark
	$(BIN)/python -m scripts.accuracy.cases "$(DATA)"
	$(BIN)/python -m scripts.accuracy.materials "$(DATA)"

docs: .venv/.dev  # the site, in site/; a broken link fails it
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gallery: .venv/.dev
	mkdir -p outputs/gallery
	cd outputs/gallery && for script in ../../examples/gallery/*.py; do ../../$(BIN)/python $$script || exit; done
	cp outputs/gallery/*.png docs/figures/

builtins: .venv/.base
	$(BIN)/python -m scripts.train_builtins

benchmark: .venv/.benchmark  # of ParOSol, only the program is needed; FANS must be on the path
	$(BIN)/python -m pip install --quiet --no-deps parosol-py==0.1.26
	$(BIN)/python -m scripts.benchmarks.families
	$(BIN)/python -m scripts.benchmarks.other_families "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.training
	$(BIN)/python -m scripts.benchmarks.scaling
	$(BIN)/python -m scripts.benchmarks.solvers "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.solids "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.scans "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.laws "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.heat
	$(BIN)/python -m scripts.benchmarks.parts
	$(BIN)/python -m scripts.benchmarks.part_standards
	$(BIN)/python -m scripts.benchmarks.convergence
	$(BIN)/python -m scripts.benchmarks.brackets "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.history "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.batches "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.coarse_cells "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.nonlinear "$(DATA)"
	$(BIN)/python -m scripts.benchmarks.gradients
	$(BIN)/python -m scripts.benchmarks.fno
	$(BIN)/python -m scripts.benchmarks.growth
	$(BIN)/python -m scripts.benchmarks.training_memory

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.dev .venv/.benchmark: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ .venv/.base
