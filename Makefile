PYTHON ?= python3
EXTRAS ?= test,dev
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -rs -n auto

.PHONY: demo test test-slow lint docs install

demo: install
	$(BIN)/mosaik-ev run feeder33 --out results/feeder33

test: install
	$(PYTEST) --dist worksteal -m "not slow"

test-slow: install
	$(PYTEST) --dist loadfile -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict --quiet

install: .venv/installed

.venv/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@
