PYTHON ?= python3
BIN := .venv/bin
# Without npm, the tests that need hls.js skip.
HLS_JS := $(if $(shell command -v npm),tests/video/node_modules/hls.js)

# What the binaries are made from: each .pxd file, and the module beside it.
DECLARATIONS := $(shell find stream -name '*.pxd')
COMPILED := setup.py $(DECLARATIONS) $(wildcard $(DECLARATIONS:.pxd=.py))
DECISION_TESTS := tests/stream/test_model.py $(addprefix tests/stream/,core engine paper policies)

.PHONY: demo build test test-uncompiled test-floors lint clean

demo: .venv/run
	$(BIN)/duecache demo

# Compiles the modules that have changed. If that fails, it leaves no binary at all.
build: .venv/dev
	$(BIN)/python setup.py --quiet build_ext --inplace

test: build $(HLS_JS)
	$(BIN)/pytest --numprocesses 2
	$(BIN)/pytest --numprocesses 2 --uncompiled -m uncompiled $(DECISION_TESTS)

test-uncompiled: .venv/dev
	$(BIN)/pytest --numprocesses 2 --uncompiled $(DECISION_TESTS)

# The tests, with each dependency at the lowest version that pyproject.toml allows. Those have wheels for Python 3.11.
test-floors: $(HLS_JS)
	$(PYTHON) -m venv --clear build/floors
	build/floors/bin/python tests/floors.py > build/floors/constraints.txt
	build/floors/bin/pip install --quiet --disable-pip-version-check --constraint build/floors/constraints.txt --editable '.[dev]'
	build/floors/bin/pytest --numprocesses 2

lint: .venv/dev build/typing/duecache
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build dist *.egg-info tests/video/node_modules
	find stream -name '*.so' -delete

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml $(COMPILED) | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/run

tests/video/node_modules/hls.js: tests/video/package.json
	-cd tests/video && npm install --no-package-lock --ignore-scripts --no-audit --no-fund && touch node_modules/hls.js

# mypy finds a package by its folder's name, and the checkout can have any name.
build/typing/duecache:
	mkdir -p build/typing
	ln -sfn ../.. $@
