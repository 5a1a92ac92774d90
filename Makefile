PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-wide test-float64 test-slow test-docs test-notebooks lint docs paper benchmark

demo: $(VENV)/with-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(PYTEST)

test-wide: $(VENV)/with-test
	$(PYTEST) -m "wide and not slow" --dist load

test-float64: $(VENV)/with-test
	JAX_ENABLE_X64=1 $(PYTEST)

test-slow: $(VENV)/with-test
	XLA_FLAGS="" $(PYTEST) -m slow --dist load

test-docs: $(VENV)/with-dev
	$(PYTEST) -m docs --dist load

test-notebooks: $(VENV)/with-dev
	$(PYTEST) -m notebooks --dist load

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/with-dev
	$(BIN)/mkdocs build --strict

paper: $(VENV)/with-plot
	$(BIN)/python -m examples.paper $(ARGS)

benchmark: $(VENV)/with-plot
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) --editable ".[$*]"
	touch $@
