PYTHON ?= python3
BIN := .venv/bin
# Development pins torch, while the package itself accepts a range.
TORCH := torch==2.13.0

.PHONY: gpu demo test lint docs

demo: .venv/demo-ready
	$(BIN)/python -m torchcure --dataset e1684 --figures figures

test: .venv/dev-ready
	$(BIN)/python -m pytest -q -n 2

gpu: .venv/dev-ready
	$(BIN)/python -m tests.gpu

lint: .venv/dev-ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs-ready
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/demo-ready: EXTRAS := plot,datasets
.venv/docs-ready: EXTRAS := docs
.venv/dev-ready: EXTRAS := dev
.venv/%-ready: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q $(TORCH)
	$(BIN)/pip install -q -e '.[$(EXTRAS)]'
	touch $@
