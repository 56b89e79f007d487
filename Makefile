PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
# Tests and benchmarks start Python hundreds of times, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

CORE := supervisor/runtime/core
C_FILES := $(wildcard $(CORE)/*.c $(CORE)/*.h)
FUZZERS := fuzzed or round_trip or follow_the_model

.PHONY: demo test test-long lint bench sanitize fuzz soak

demo: .venv/installed .venv/core
	@sh examples/demo.sh

test: .venv/installed-dev .venv/core
	pytest -q -n 3 --dist worksteal -m "not long"

test-long: .venv/installed-dev .venv/core
	pytest -q -n 3 --dist worksteal -m long

lint: .venv/installed-dev
	ruff check .
	ruff format --check .
	mypy --strict
	mypy --strict tests/embedding/typed_usage.py examples/tenant_pricing.py examples/game_mods.py
	lint-imports --no-cache --no-logo
	clang-format --dry-run --Werror $(C_FILES)
	python hatch_build.py -Wall -Wextra -Werror
	luacheck --quiet supervisor

bench: .venv/installed-dev .venv/core
	python -m benchmarks

# One preset is enough for the hostile scripts, and three engines for the tests that fill a heap.
# Tests that start a host of their own would have its walls in the way.
# Resizing a full stack is fifty times slower here, which takes 5.2 past its time_limit.
sanitize: .venv/installed-dev
	bash tests/sanitize.sh tests/data tests/runtime tests/embedding/test_handles.py tests/test_map.py tests/test_sandbox.py \
	  tests/daemon/test_blocks.py tests/daemon/test_matcher.py tests/daemon/test_message_values.py \
	  -k "(not contained or unprotected or lua_stack_is_full) and not (million or time_zone or stack_is_full-5.2) \
	    and not ((garbage_does_not_count or 99_percent) and (5.2 or 5.3 or 5.5))"

fuzz: .venv/installed-dev .venv/core
	FUZZ_FACTOR=50 pytest -q -n 2 --timeout 3600 -k "$(FUZZERS)"
	FUZZ_FACTOR=50 bash tests/sanitize.sh --timeout 3600 tests/data tests/runtime -k "$(FUZZERS)"

soak: .venv/installed .venv/core
	python tests/soak.py 100000 10000000

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

# Installing builds the core too.
.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[daemon]'
	@touch $@ .venv/core

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/installed .venv/core

.venv/core: $(C_FILES) hatch_build.py | .venv/pyvenv.cfg
	$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --editable .
	@touch $@
