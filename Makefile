# Each target sets up what it needs in .venv. Only Python 3.11+ and make must be there already.
PYTHON ?= python3
VENV ?= .venv
TEST_WORKERS ?= 4

BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# mypy and import-linter do not follow pyproject.toml's mapping of folders to packages.
TREE := build/tree
MAPPED := cli integrations migrations scheduler web worker

.PHONY: demo test lint style types imports tree bench surface constraints

demo: $(VENV)/.demo
	@$(BIN)/tickwell dev $(ARGS)

# The tests start hundreds of processes, each of which would otherwise compile the sources again.
test: $(VENV)/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --numprocesses $(TEST_WORKERS) --dist worksteal $(ARGS)

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

surface: $(VENV)/.dev
	$(BIN)/python -P tests/upgrades/surface.py > tests/upgrades/surface.txt

lint: style types imports

style: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: $(VENV)/.dev tree
	cd $(TREE) && "$(abspath $(BIN))/mypy" --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache --strict -p tickwell

imports: $(VENV)/.dev tree
	cd $(TREE) && "$(abspath $(BIN))/lint-imports" --no-cache --no-logo ../../.importlinter

tree:
	@rm -rf $(TREE) && mkdir -p $(TREE)/tickwell
	@for path in tickwell/* $(MAPPED); do ln -s "../../../$$path" $(TREE)/tickwell/; done

# Pins the newest versions that fit. Run it with the oldest supported Python.
constraints:
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	build/pins/bin/python -m pip freeze --all --exclude pip --exclude-editable > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Tickwell needs Python 3.11 or later. Name one: make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[embedded]'
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/.demo
