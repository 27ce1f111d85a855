# Each target creates the environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The checks start Python many times, and each start would compile the modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: nsw test lint docs package-check simulate benchmark

nsw: $(VENV)/.bart
	$(BIN)/python scripts/nsw_cps.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	rm -rf site docs/reference/generated
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees --fresh-env docs site

package-check: $(VENV)/.dev
	bash .ci/package-check $(BIN)/python

simulate: $(VENV)/.bart
	$(BIN)/python scripts/simulate.py --jobs 2

benchmark: $(VENV)/.benchmark
	$(BIN)/python scripts/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp per extra.
$(VENV)/.%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
