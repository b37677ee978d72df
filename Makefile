PYTHON ?= python3
BIN := .venv/bin

OLDEST := .venv/oldest
# The libraries that `test-oldest` takes as they are installed. An older torch is a 3 GB download.
KEEP := torch torchaudio

.PHONY: demo docs test test-oldest lint

demo: .venv/installed
	$(BIN)/torchrepol demo --out demo

docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

test: .venv/installed-dev
	$(BIN)/pytest -n auto --dist loadfile

# Old libraries use what their own, newer, dependencies deprecate, and may lack a pytest plugin
# that the installed version announces.
test-oldest: .venv/installed-dev
	rm -rf $(OLDEST)
	mkdir -p $(OLDEST)
	$(BIN)/python scripts/oldest_versions.py $(KEEP) > $(OLDEST)/pins.txt
	$(BIN)/pip install --quiet --no-compile --target $(OLDEST) -r $(OLDEST)/pins.txt
	PYTHONPATH=$(abspath $(OLDEST)) PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/python -m pytest \
		-W ignore::DeprecationWarning tests/io tests/cli tests/cohort/statistics

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[dev]"
	touch $@ .venv/installed

.venv/installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -e ".[docs]"
	touch $@ .venv/installed
