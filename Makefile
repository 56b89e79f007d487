PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)

.PHONY: demo test lint bench fuzz soak

demo: .venv/installed
	@sh examples/demo.sh

test: .venv/installed-dev
	pytest -q -n 3 --dist worksteal

lint: .venv/installed-dev
	ruff check .
	ruff format --check .
	mypy --strict
	lint-imports --no-cache

bench: .venv/installed-dev
	python -m benchmarks

fuzz: .venv/installed-dev
	FUZZ_FACTOR=50 pytest -q -n 2 --timeout 3600 -k "fuzzed or round_trip or follow_the_model"

soak: .venv/installed
	python tests/soak.py 100000 10000000

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[daemon]'
	@touch $@

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@
