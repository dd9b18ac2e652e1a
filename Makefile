PYTHON ?= python3
PYTHON313 ?= python3.13
VENV ?= .venv
BIN = $(VENV)/bin
AZURITE = 3.35.0
OLDEST_APSW = $(shell sed -n 's/.*"apsw>=\([0-9.]*\)".*/\1/p' pyproject.toml)
SOURCES = $(wildcard modules vfs cli blobs spaces)

.PHONY: run test test-matrix soak fuzz bench lint types docs clean

run: $(VENV)/core
	$(BIN)/python examples/tour.py $(if $(DB),"$$DB")

test: $(VENV)/dev $(if $(shell command -v npm),build/azurite/$(AZURITE))
	$(BIN)/python -m pytest -n 2 $(ARGS)

test-matrix:
	$(MAKE) test VENV=build/python-3.13 PYTHON="$(PYTHON313)"
	$(MAKE) test VENV=build/oldest-apsw PINS="apsw==$(OLDEST_APSW) 'SQLAlchemy==2.0.*'"

soak: $(VENV)/dev
	SOAK=1 $(BIN)/python -m pytest -m 'soak or not soak' --timeout 0 tests/durability tests/model $(ARGS)

fuzz: $(VENV)/dev $(VENV)/fuzz
	$(BIN)/python fuzz/run.py $(SECONDS)

bench: $(VENV)/bench
	$(BIN)/python -m bench $(ARGS)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow setuptools' package-dir, so it reads a tree of links shaped like the installed package.
types: $(VENV)/dev
	@mkdir -p build && tree=$$(mktemp -d build/types.XXXXXX) && mkdir $$tree/bcv \
	&& ln -s $(addprefix ../../../,$(wildcard bcv/*.py) bcv/py.typed $(SOURCES)) $$tree/bcv/ \
	&& (cd $$tree && "$(abspath $(BIN))/mypy" --config-file ../../pyproject.toml --cache-dir ../mypy -p bcv); \
	status=$$?; rm -rf $$tree; exit $$status

docs: $(VENV)/core
	$(BIN)/python -m tests.cli.manual
	$(BIN)/python -m tests.public_api

clean:
	rm -rf build dist *.egg-info $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev $(VENV)/fuzz $(VENV)/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$(@F)]' $(PINS)
	touch $@ $(VENV)/core

# Without npm this is left out, and the Azure tests say that they were skipped.
build/azurite/$(AZURITE):
	mkdir -p $(@D)
	npm install --prefix $(@D) --no-save --no-package-lock --no-audit --no-fund --loglevel error azurite@$(AZURITE)
	touch $@
