PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=

.PHONY: demo test lint bench accuracy notebooks
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.base
	$(VENV)/bin/gtare demo

test: $(VENV)/.with-test
	$(VENV)/bin/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(PYTEST_ARGS)

lint: $(VENV)/.with-test $(VENV)/.with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/pyright --pythonpath $(VENV)/bin/python

bench: $(VENV)/.with-bench
	$(VENV)/bin/python -m benchmarks

# Rewrites the table in docs/accuracy.md. CASES is a folder of public problems.
accuracy: $(VENV)/.with-bench
	$(VENV)/bin/python -m benchmarks.accuracy $(CASES)

# Runs the notebooks and stores their outputs.
notebooks: $(VENV)/.with-test
	$(VENV)/bin/python -m tests.project.test_notebooks

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
