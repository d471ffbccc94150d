PYTHON ?= python3
EXTRAS ?= test,dev
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -rs -n auto
LOWEST := .venv/lowest
QUICK := -m "not slow and not exhaustive"
PACKAGES := --quiet --constraint constraints.txt --editable ".[$(EXTRAS)]"

# Without saved bytecode, each process that a test starts would compile the libraries again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-exhaustive test-lowest lint docs figures install

demo: install
	$(BIN)/mosaik-ev run feeder33 --out results/feeder33

test: install
	$(PYTEST) --dist worksteal $(QUICK)

test-slow: install
	$(PYTEST) --dist loadfile -m slow

test-exhaustive: install
	$(PYTEST) --dist worksteal -m exhaustive

# The lowest versions that setup.cfg allows. TESTS may name some of the tests.
test-lowest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --editable .
	$(BIN)/uv pip install --quiet --python $(LOWEST) hypothesis pytest pytest-xdist gymnasium ocpp simbench
	$(subst $(BIN),$(LOWEST)/bin,$(PYTEST)) --dist worksteal $(QUICK) $(TESTS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/mkdocs build --strict --quiet

figures: install
	$(BIN)/python docs/figures.py

install: .venv/installed

# uv is minutes quicker, but only pip knows a package mirror that is set in pip.conf.
.venv/installed: setup.cfg constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt uv
	$(BIN)/uv pip install --python $(BIN)/python $(PACKAGES) || $(BIN)/python -m pip install $(PACKAGES)
	$(BIN)/python -c "import mosaik_ev.world, pandapower.networks, pyomo.environ"  # saves their bytecode
	touch $@
