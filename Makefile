# Every target sets up .venv first. `make run ARGS="drops=50"` passes further overrides on.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test lint bench paper

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	touch $@

run: install
	$(BIN)/python -m pipeline run tau=6,10,16 -m $(ARGS)

test: install
	$(BIN)/python -m pytest $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m benchmarks $(ARGS)

paper: install
	$(BIN)/python -m pipeline run experiment=paper out=results-paper $(ARGS)
	$(BIN)/python -m pipeline report results-paper
