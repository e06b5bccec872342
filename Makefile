PYTHON ?= python3
CORES ?= all
BIN := .venv/bin
READY := .venv/.installed

.PHONY: all install test test-guides lint docs guides sweep bench scores clean

all: $(READY)
	$(BIN)/snakemake --cores $(CORES)

install: $(READY)

$(READY): requirements.lock pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpopinf needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile --no-deps --requirement requirements.lock
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
ifdef PYTHONDONTWRITEBYTECODE  # every job would then compile its imports again
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib src
endif
	touch $@

test: $(READY)
	$(BIN)/python -m gpopinf.kernels
	$(BIN)/python -m pytest --numprocesses auto --dist loadgroup -m "not guide"

test-guides: $(READY)
	$(BIN)/python -m gpopinf.kernels
	$(BIN)/python -m pytest --numprocesses auto -m guide tests/test_docs.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --config .ci/imports.toml --no-cache
	$(BIN)/snakefmt --check Snakefile workflow

docs: $(READY)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --config-file docs/tools/mkdocs.yml

guides: $(READY)
	$(BIN)/python docs/tools/guides.py $(GUIDES)

sweep: $(READY)
	$(BIN)/snakemake --cores $(CORES) sweep

bench: $(READY)
	$(BIN)/python -m benchmarks.speed

scores: $(READY)
	$(BIN)/python -m benchmarks.accuracy

clean:
	find results -mindepth 1 -maxdepth 1 ! -name README.md -exec rm -rf {} +
