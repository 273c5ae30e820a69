PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test quick solvers bytecode lint bench clean

demo: .venv/core
	$(BIN)/hybridest demo

# One worker more than two cores, since the tests of live nodes mostly wait.
test: .venv/dev
	$(MAKE) --no-print-directory -j2 solvers bytecode lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist loadfile --no-loadscope-reorder

# tests/quick.py says what this leaves out.
quick: .venv/dev
	$(MAKE) --no-print-directory -j2 solvers bytecode lint
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder --quick

# Otherwise each worker compiles them. In one process they share most of the work.
solvers: .venv/dev
	NUMBA_NUM_THREADS=1 $(BIN)/python -c "import hybridest as h, hybridest_sim as s; \
		[h.Smoother(s.load_model(name)) for name in ('hopper', 'quadruped')]; \
		s.simulate(s.load_model('ball'), 0.1)"

# Left out of the install, where it would have the machine to itself.
bytecode: .venv/dev
	$(BIN)/python -m compileall -q -x '/(tests|dialects)/' .venv/lib hybridest nodes sim

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench $(if $(filter shoe,$(or $(ONLY),shoe)),.venv/gaitmap/ready)
	$(BIN)/python benchmarks/run.py $(ONLY)

clean:
	rm -rf .venv build dist demo.png

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv"
	$(INSTALL) -e .
	@touch $@

.venv/dev .venv/bench: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv"
	$(INSTALL) $(if $(filter dev,$(@F)),--no-compile) -e ".[$(@F)]"
	@touch $@ .venv/core

# This peer needs older numpy and pandas than ours.
.venv/gaitmap/ready: benchmarks/gaitmap-constraints.txt | $(BIN)/python
	@echo "Installing into .venv/gaitmap"
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c $< gaitmap
	@touch $@
