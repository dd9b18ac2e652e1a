PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
AZURITE = 3.35.0
SOURCES = $(wildcard modules vfs cli blobs spaces)

.PHONY: run test soak fuzz bench lint types docs clean

run: $(VENV)/core
	$(BIN)/python examples/tour.py $(if $(DB),"$$DB")

test: $(VENV)/dev $(if $(shell command -v npm),build/azurite/$(AZURITE))
	$(BIN)/python -m pytest -n 2 $(ARGS)

soak: $(VENV)/dev
	SOAK=1 $(BIN)/python -m pytest -m 'soak or not soak' --timeout 0 tests/durability tests/model $(ARGS)

fuzz: $(VENV)/fuzz
	$(BIN)/python fuzz/run.py $(ARGS)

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

clean:
	rm -rf build dist *.egg-info $(VENV)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/dev $(VENV)/fuzz $(VENV)/bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$(@F)]'
	touch $@ $(VENV)/core

# Without npm this is left out, and the Azure tests say that they were skipped.
build/azurite/$(AZURITE):
	mkdir -p $(@D)
	npm install --prefix $(@D) --no-save --no-package-lock --no-audit --no-fund --loglevel error azurite@$(AZURITE)
	touch $@
