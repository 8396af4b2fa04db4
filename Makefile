PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)/oldest
BIOME := $(VENV)/page/node_modules/.bin/biome

# Between them, these use every dependency. A folder brings in each test that is added to it.
OLDEST_TESTS ?= \
	tests/install tests/model tests/protocol tests/released tests/sim_plant tests/test_api.py tests/test_linalg.py \
	tests/analysis/recordings tests/analysis/test_run_log.py tests/analysis/export/test_interchange.py \
	tests/design/test_levels.py tests/drivers/test_serial_port.py tests/runtime/test_access.py \
	tests/drivers/test_modbus_*.py

.PHONY: demo test test-quick test-oldest lint clean

demo: $(VENV)/base.stamp
	$(BIN)/etaloop demo

test: $(VENV)/test.stamp
	$(BIN)/pytest -n auto --maxprocesses 4

test-quick: $(VENV)/test.stamp
	$(BIN)/pytest -n auto --maxprocesses 4 -m "not slow"

test-oldest: $(OLDEST)/test.stamp
	$(OLDEST)/bin/pytest -n auto --maxprocesses 4 $(OLDEST_TESTS)

lint: $(VENV)/lint.stamp $(BIOME)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIOME) ci --error-on-warnings

clean:
	rm -rf $(VENV)

$(VENV)/base.stamp: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/test.stamp $(VENV)/lint.stamp: $(VENV)/%.stamp: $(VENV)/base.stamp
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# It lints the browser page. Nothing else needs Node.js.
$(BIOME):
	npm install --silent --prefix $(VENV)/page --no-save --no-package-lock @biomejs/biome@2.6.11

# Each dependency at exactly its lower bound. CC=false shows that installing needs no compiler.
$(OLDEST)/test.stamp: pyproject.toml tests/support/lower_bounds.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python tests/support/lower_bounds.py > $(OLDEST)/bounds.txt
	CC=false $(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable '.[test]'
	touch $@
