PYTHON ?= python3
BIN := .venv/bin
# The shipped policies were trained with this release.
TORCH := torch==2.13.0

# The tests start many processes, and each would otherwise compile every module anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run check lint test docs benchmark figures

# A short reproduction of the paper, and a swarm on a floor plan. It prints where the pictures are.
run: .venv/.core
	$(BIN)/mfcbf-gym reproduce --seeds 6
	$(BIN)/mfcbf-gym render --scenario office --filters default --size 900 --out results/office.png

# One thread a process, because pytest starts a process for each core.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal

lint: .venv/.all
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The linters and the quick tests.
check: lint
	$(PYTEST) -m "not expensive"

test: lint
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --site-dir build/site
	$(PYTEST)

# The manual as a site, on this machine. It follows your edits.
docs: .venv/.all
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs serve

benchmark: .venv/.core
	$(BIN)/python -m benchmarks

# Every table and picture in docs/. It takes hours.
figures: build/figures/.installed
	build/figures/bin/python -m benchmarks.figures $(OPTIONS)

# The rivals need older libraries than the tests do. BenchMARL asks for torchvision, which it does not use here.
build/figures/.installed: pyproject.toml
	$(PYTHON) -m venv build/figures
	build/figures/bin/python -m pip install --quiet $(TORCH)
	build/figures/bin/python -m pip install --quiet --editable ".[rl,multiagent,geo,dev]" vmas camar hydra-core "torchrl<0.12"
	build/figures/bin/python -m pip install --quiet --no-deps benchmarl
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Python compiles the few modules that are used sooner than pip compiles them all.
.venv/.all: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(TORCH)
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[rl,multiagent,torchrl,cluster,geo,docs,dev]"
	touch $@ .venv/.core
