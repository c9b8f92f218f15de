PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.15
BIN := .venv/bin
SOURCES := $(shell find rust -name '*.rs' -o -name Cargo.toml) Cargo.toml Cargo.lock pyproject.toml
# Without make's flags, cargo uses every core, whatever make's own count of jobs.
CARGO := MAKEFLAGS= MFLAGS= cargo
DEVELOP := MAKEFLAGS= MFLAGS= VIRTUAL_ENV="$(CURDIR)/.venv" $(BIN)/maturin develop --quiet --release --locked

.PHONY: build demo test test-rust test-python format check-install test-arm test-oldest test-newest

build: .venv/built

$(BIN)/maturin:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'maturin>=1.9.4,<2'

.venv/compiled: $(SOURCES) | $(BIN)/maturin
	$(DEVELOP) --skip-install
	touch $@

# An editable install: changes to Python files need no rebuild.
.venv/built: .venv/compiled
	$(DEVELOP)
	touch $@

# The extra "dev" without greyfit itself, so that it installs while Rust compiles.
.venv/tools: pyproject.toml | $(BIN)/maturin
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; print(*project["optional-dependencies"]["dev"], sep="\n")' > $@.txt
	$(BIN)/pip install --quiet --requirement $@.txt
	touch $@

demo: .venv/built
	$(BIN)/python examples/satellite.py

test:
	$(MAKE) -j2 .venv/compiled .venv/tools
	$(MAKE) build
	$(MAKE) -j2 test-rust test-python

# Clippy runs in release mode to share the build scripts that are already compiled.
test-rust:
	$(CARGO) fmt --check
	$(CARGO) clippy --quiet --release --locked --all-targets -- -D warnings
	$(CARGO) test --quiet --release --locked

test-python: .venv/built .venv/tools
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy
	$(BIN)/python -m mypy.stubtest greyfit._core._core
	$(BIN)/pytest -q -W error -n 2 --dist worksteal

# Builds the wheel and the sdist, and runs the README's example from each and from git.
check-install: .venv/built
	$(BIN)/python tests/check_install.py

# These three take too long for `make test`. docs/development.md says what each needs.
test-arm: | $(BIN)/maturin
	MAKEFLAGS= MFLAGS= tests/platforms/arm.sh

test-oldest: | $(BIN)/maturin
	MAKEFLAGS= MFLAGS= tests/platforms/versions.sh oldest $(OLDEST_PYTHON)

test-newest: | $(BIN)/maturin
	MAKEFLAGS= MFLAGS= tests/platforms/versions.sh newest $(NEWEST_PYTHON)

format: .venv/tools
	cargo fmt
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format .
