PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(shell find rust -name '*.rs' -o -name Cargo.toml) Cargo.toml Cargo.lock pyproject.toml

.PHONY: build demo test lint format check-install

$(BIN)/python:
	$(PYTHON) -m venv .venv

# An editable install: changes to Python files need no rebuild.
.venv/built: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install --quiet 'maturin>=1.9.4,<2'
	VIRTUAL_ENV="$(CURDIR)/.venv" $(BIN)/maturin develop --quiet --release --locked
	touch $@

.venv/tools: pyproject.toml | .venv/built
	VIRTUAL_ENV="$(CURDIR)/.venv" $(BIN)/maturin develop --quiet --release --locked --extras dev
	touch $@

build: .venv/built

demo: .venv/built
	$(BIN)/python examples/satellite.py

lint: .venv/built .venv/tools
	cargo fmt --check
	cargo clippy --release --locked --all-targets -- -D warnings
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest greyfit._core

test: lint
	cargo test --release --locked -p greyfit-core
	$(BIN)/pytest -q -W error

# Builds the wheel and the sdist, and runs the README's example from each and from git.
check-install: .venv/built
	$(BIN)/python tests/check_install.py

format: .venv/tools
	cargo fmt
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .
