PYTHON ?= python3
BIN := .venv/bin
# The pinned versions are those tested on Python 3.11. `make PINS=` takes the newest instead.
PINS ?= -c constraints.txt
# Installing compiles the modules that have a .pxd file, so a change to one installs again.
DECLARATIONS := $(shell find jaxspline -name '*.pxd')
BUILT_FROM := pyproject.toml setup.py constraints.txt $(DECLARATIONS) $(DECLARATIONS:.pxd=.py)

.PHONY: demo test lint check-gpu

demo: .venv/installed
	$(BIN)/jaxspline demo --force

test: .venv/installed-dev
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check-gpu: .venv/gpu/installed
	PYTHONPATH=.venv/gpu JAX_PLATFORMS=cpu $(BIN)/python -m experiments.gpu_compilation

# XLA's GPU compiler, apart from the rest so that the tests do not look for a card.
.venv/gpu/installed: .venv/installed-dev
	rm -rf .venv/gpu
	V=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet $(PINS) --no-deps --target .venv/gpu \
		jax-cuda12-plugin==$$V jax-cuda12-pjrt==$$V nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxspline needs Python 3.11 or later; name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) -e .
	$(BIN)/python -m compileall -q jaxspline
	touch $@

.venv/installed-dev: $(BUILT_FROM) | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PINS) -e '.[dev]'
	touch $@ .venv/installed
