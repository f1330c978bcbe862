PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow test-oldest lint docs bench-setup

run: .venv/.installed
	$(BIN)/mlcb $(ARGS)

test: .venv/.installed
	$(BIN)/pytest -n 2 -m "not slow" $(ARGS)

test-slow: .venv/.installed
	$(BIN)/pytest -n 2 -m slow $(ARGS)

# Each dependency at the lower bound that pyproject.toml declares, in an environment of its own.
# The experiments are left out, as they are not shipped.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) .ci/oldest.py > .venv-oldest/constraints.txt
	.venv-oldest/bin/pip install -c .venv-oldest/constraints.txt -e ".[pretrained,test]"
	.venv-oldest/bin/pytest -n 2 -m "not slow" --ignore tests/experiments $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

docs: .venv/.installed
	$(BIN)/python docs/build_api.py outputs/api

bench-setup: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -e ".[dev]"
	touch $@
