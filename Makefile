PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench-setup

run: .venv/.installed
	$(BIN)/mlcb $(ARGS)

test: .venv/.installed
	$(BIN)/pytest -n 2 $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench-setup: .venv/.installed
	$(BIN)/pip install -e ".[bench]"

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev]"
	touch $@
