PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := .venv-oldest
SPARSE := .venv-sparse
INSTALL := -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint docs test-oldest test-sparse

run: $(VENV)/.installed
	$(BIN)/gtsp train

test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict

# Each dependency but torch, at the least version that pyproject.toml allows.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^dependencies/,/^]/{/"torch>/d;s/^ *"\(.*\)>=\([^,"]*\).*/\1==\2/p;}' pyproject.toml \
		> $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python $(INSTALL) --constraint $(OLDEST)/oldest.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest --numprocesses 2

# PyG behaves differently once torch-sparse is present, so it gets an environment of its own.
# It compiles against the installed torch, which rules out pip's isolated build.
test-sparse:
	$(PYTHON) -m venv $(SPARSE)
	$(SPARSE)/bin/python $(INSTALL) torch wheel setuptools ninja numpy
	PATH="$(CURDIR)/$(SPARSE)/bin:$$PATH" FORCE_ONLY_CPU=1 \
		$(SPARSE)/bin/python $(INSTALL) --no-build-isolation torch-scatter torch-sparse
	$(SPARSE)/bin/python $(INSTALL) --editable '.[sparse]' pytest hypothesis
	$(SPARSE)/bin/python -c 'import torch_sparse'
	$(SPARSE)/bin/pytest tests/pyg/test_torch_sparse.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable '.[$*]'
	touch $@
