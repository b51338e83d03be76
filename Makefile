PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)

.PHONY: install demo test test-faults lint

install: .venv/installed

# Delete this file to install again after the dependencies have changed.
.venv/installed:
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	.ci/offline rayforecast demo

test: install
	.ci/offline pytest -m 'not faults' $(ARGS)

test-faults: install
	.ci/offline pytest -m faults $(ARGS)

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
