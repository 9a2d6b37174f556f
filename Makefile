PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install --quiet --no-compile
# Tests start hundreds of processes, each of which would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/.product
	$(BIN)/mmu-bridge plan fixtures/phantom.mat --objectives examples/phantom_protocol.toml --machine beam-like --out demo --force

test: .venv/.everything .venv/mcsquare
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/.everything
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	npx --yes @biomejs/biome@2.6.11 ci
	$(BIN)/mh_lint --brief matlab tests fixtures benchmarks
	$(BIN)/mh_style --brief matlab tests fixtures benchmarks

# The line that our error message gives to users. It only unpacks the wheel.
.venv/mcsquare: | .venv/.everything
	cd .venv && bin/python -m $$(bin/python -c "from mmu_bridge.dose.monte_carlo.program import FETCH; print(FETCH)") --quiet

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.everything: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[test,lint,cluster,dose]"
	touch $@
