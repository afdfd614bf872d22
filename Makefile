# Each target creates the virtual environment that it needs, with Python 3.11 or later.
PYTHON ?= python3
PYTEST_ARGS ?=
PIP_ARGS ?=

# A file's tests share compiled programs, so each file stays on one worker.
PYTEST = .venv-dev/bin/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-slow lint docs experiments

demo: .venv/installed
	.venv/bin/jbeam tune piezo-beam --robust

test: .venv-dev/installed
	$(PYTEST) -m "not slow" $(PYTEST_ARGS)

test-slow: .venv-dev/installed
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: .venv-dev/installed
	.venv-dev/bin/ruff check .
	.venv-dev/bin/ruff format --check .
	.venv-dev/bin/mypy

docs: .venv-dev/installed
	.venv-dev/bin/mkdocs build --strict

experiments: .venv-dev/installed
	.venv-dev/bin/python -m experiments $(NAMES)

.venv-dev/installed: EXTRAS = [dev,benchmark]

.venv/installed .venv-dev/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "jbeam needs Python 3.11 or later. Name one: make $(MAKECMDGOALS) PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check $(PIP_ARGS) --editable ".$(EXTRAS)"
	touch $@
