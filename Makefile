PYTHON ?= python3
BIN := .venv/bin
# Without npm, the tests that need hls.js skip.
HLS_JS := $(if $(shell command -v npm),tests/video/node_modules/hls.js)

.PHONY: demo test lint clean

demo: .venv/run
	$(BIN)/duecache demo

test: .venv/dev $(HLS_JS)
	$(BIN)/pytest --numprocesses 3

lint: .venv/dev build/typing/duecache
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build dist *.egg-info tests/video/node_modules

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run: pyproject.toml | $(BIN)/python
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
