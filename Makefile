PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: install demo docs test test-arviz1 test-newest test-lowest test-install test-slow studies lint

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[test,lint]"
	touch $@

demo: install
	$(BIN)/gmp demo

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

# From nothing each time, as Sphinx cannot tell when the code behind a tutorial has changed.
docs: $(VENV)/installed-docs
	rm -rf build/docs build/jupyter_execute
	$(BIN)/sphinx-build --fail-on-warning $(DOCS) docs build/docs

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(TESTS)

# The first of these versions of Python that runs, from the PATH or from pyenv.
find_python = $(shell for version in $(1); do \
	for python in python$$version "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/$$version.*/bin/python; do \
	"$$python" -c "" 2>/dev/null && echo "$$python" && exit; done; done)
NEWER_PYTHON ?= $(call find_python,3.16 3.15 3.14 3.13 3.12)
OLDEST_PYTHON ?= $(call find_python,3.11)

# What leans most on other libraries: the readers, the writers, ArviZ, and one fit from raw counts to a report.
LIBRARY_TESTS = tests/gmp_model/scans tests/gmp_cli/test_frame.py tests/gmp_cli/test_overwriting.py \
	tests/gmp_cli/test_exports.py \
	tests/inference/test_stored_result.py tests/test_surface.py::test_a_released_result_opens_whole \
	tests/gmp_cli/test_commands.py::test_from_raw_counts_to_a_result_tiffs_and_a_report
ARVIZ_TESTS = tests/inference/test_arviz_export.py tests/validation/test_comparison.py \
	tests/inference/test_handlers.py::test_arviz_takes_only_the_data_as_likelihood

# Runs tests $(4) in a new environment .venv-$(1) of Python $(2), with the releases that uv's resolution $(3) picks.
define test_with
	$(BIN)/uv venv --quiet --clear --python "$$("$(2)" -c 'import sys; print(sys.executable)')" .venv-$(1)
	$(BIN)/uv pip install --quiet --python .venv-$(1) --resolution $(3) --editable ".[test]"
	NUMBA_CACHE_DIR=.venv-$(1)/numba .venv-$(1)/bin/pytest -q -p no:cacheprovider $(4)
endef

test-newest: install
	$(call test_with,newest,$(or $(NEWER_PYTHON),$(PYTHON)),highest,$(LIBRARY_TESTS) $(ARVIZ_TESTS))

test-lowest: install
	$(call test_with,lowest,$(or $(OLDEST_PYTHON),$(error Set OLDEST_PYTHON to a Python 3.11)),lowest-direct,$(LIBRARY_TESTS))

# From Python 3.12 on, the newest ArviZ is 1.x.
test-arviz1: test-newest

test-slow: install
	$(BIN)/pytest --numprocesses 2 -m slow

test-install:
	$(PYTHON) tests/installed_readme.py

studies: install
	$(BIN)/pytest -m study --capture no

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
