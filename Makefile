PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile
PIP_INTO := $(BIN)/python -m pip install --quiet --upgrade --no-deps --target
WITH_CUDA := JAX_PLATFORMS=cpu PYTHONPATH=$(abspath $(VENV))/cuda
.PHONY: demo test test-longer test-promises test-wide test-float64 test-slow test-cuda launches test-docs test-notebooks lint docs paper benchmark

demo: $(VENV)/with-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/with-test
	$(PYTEST)

test-longer: $(VENV)/with-test
	$(PYTEST) -m "longer and not (wide or slow)"

test-wide: $(VENV)/with-test
	$(PYTEST) -m "wide and not slow" --dist load

test-promises: $(VENV)/with-test
	$(PYTEST) -m "wide and not slow" --dist load tests/test_promises.py

test-float64: $(VENV)/with-test
	JAX_ENABLE_X64=1 $(PYTEST) -m "not (wide or slow or docs or notebooks or cuda)"

test-slow: $(VENV)/with-test
	XLA_FLAGS="" $(PYTEST) -m slow --dist load

test-cuda: $(VENV)/with-test $(VENV)/cuda
	$(WITH_CUDA) $(PYTEST) -m cuda --dist load

launches: $(VENV)/with-test $(VENV)/cuda
	$(WITH_CUDA) $(BIN)/python -m benchmarks.launches $(ARGS)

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

# The compiler alone, in a folder of its own. Its plugin can lag behind JAX, so the folder gets the JAX that matches it.
$(VENV)/cuda: $(VENV)/with-test
	rm -rf $@ $@.part
	$(PIP_INTO) $@.part jax-cuda12-plugin nvidia-cuda-nvcc-cu12
	version=$$(PYTHONPATH=$@.part $(BIN)/python -c "import importlib.metadata as m; print(m.version('jax-cuda12-plugin'))") && \
	$(PIP_INTO) $@.part jax-cuda12-pjrt==$$version jaxlib==$$version jax==$$version
	mv $@.part $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_ARGS) --editable ".[$*]"
	touch $@
