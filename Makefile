PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint bench clean

demo: .venv/core
	$(BIN)/hybridest demo

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile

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
	$(INSTALL) -e ".[$(@F)]"
	@touch $@ .venv/core

# This peer needs older numpy and pandas than ours.
.venv/gaitmap/ready: benchmarks/gaitmap-constraints.txt | $(BIN)/python
	@echo "Installing into .venv/gaitmap"
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c $< gaitmap
	@touch $@
