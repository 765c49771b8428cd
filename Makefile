PYTHON ?= python3
# For a second Python beside the first: make test PYTHON=python3.13 VENV=.cache/venv-3.13
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo deb test test-system system-timed system-rest lint format clean

demo: $(VENV)/.demo
	@$(BIN)/qsyncd demo

deb: $(VENV)/.demo
	@$(BIN)/python -m deb

test: $(VENV)/.dev
	$(BIN)/pytest -n auto --maxprocesses 4

test-system: $(VENV)/.dev
	$(BIN)/python -m tests.system.setup
	$(MAKE) --no-print-directory --jobs=2 --output-sync=line system-timed system-rest

# A guest whose clock is measured mostly waits, and has priority, so the rest can run meanwhile.
system-timed:
	$(BIN)/pytest -m "guest and not side_by_side"

system-rest:
	$(BIN)/pytest -m "system and not (guest or heavy or side_by_side)" -n 3 --dist loadfile
	nice -n 5 $(BIN)/pytest -m heavy
	nice -n 5 $(BIN)/pytest -m side_by_side -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

clean:
	rm -rf .venv .cache build dist qsyncd_*.deb

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "qsyncd needs Python 3.11 or later; name one with: make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.demo
