# Every target sets up .venv first. `make run ARGS="drops=50"` passes further overrides on.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: install run test lint bench paper models

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP) -c constraints.txt -e .
	touch $@

# The oldest Ray that may be joined goes beside the pinned one. Python 3.13 has no build of it.
.venv/installed-dev: .venv/installed
	$(PIP) -c constraints.txt -e '.[dev]'
	-$(PIP) --upgrade --no-deps --target .venv/oldest-ray ray==2.40.0 aiosignal==1.3.2 frozenlist==1.5.0
	touch $@

run: install
	$(BIN)/python -m pipeline run tau=6,10,16 -m $(ARGS)

# The tests start many processes. Under PYTHONDONTWRITEBYTECODE each would compile the source anew.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q pilotcore pipeline
	$(BIN)/python -m pytest $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m benchmarks $(ARGS)

paper: install
	$(BIN)/python -m pipeline run experiment=paper out=results-paper $(ARGS)
	$(BIN)/python -m pipeline report results-paper

models: install
	$(BIN)/python -m pipeline run experiment=models out=results-models $(ARGS)
	$(BIN)/python -m pipeline run experiment=models out=results-models model=demir2021 link=downlink $(ARGS)
	$(BIN)/python -m pipeline run experiment=models out=results-models model=mr,zf,mmse,downlink,max_min drops=50 $(ARGS)
	$(BIN)/python -m pipeline report results-models
