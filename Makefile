PYTHON ?= python3
export PATH := $(CURDIR)/.venv/bin:$(PATH)
# Images often set this, and then each of the many processes that the tests start compiles the code anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-long test-slow test-ray test-faults test-oldest lint
.NOTPARALLEL:

install: .venv/installed

# Delete this file to install again after the dependencies have changed.
.venv/installed:
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	.ci/offline rayforecast demo

# Each test is in exactly one of test, test-slow, test-ray and test-faults.
# Several Rays at once break each other's clean-up, so only tests without Ray run in parallel.
PARALLEL := --numprocesses auto --maxprocesses 8 --dist worksteal

test: install
	.ci/offline pytest $(PARALLEL) -m 'not slow and not ray and not faults' $(ARGS)

test-long: test-slow test-ray test-faults

test-slow: install
	.ci/offline pytest $(PARALLEL) -m 'slow and not ray and not faults' $(ARGS)

test-ray: install
	.ci/offline pytest -m 'ray and not faults' $(ARGS)

test-faults: install
	.ci/offline pytest -m faults $(ARGS)

# A second environment, in which each `>=` of pyproject.toml is `==`. It fails to install if two bounds clash.
OLDEST := .venv/oldest
$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	sed -nE '/^requires/d; s/.*"([A-Za-z][A-Za-z0-9_-]*)(\[.*\])?>=([0-9.]+).*/\1==\3/p' $< > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --constraint $(OLDEST)/bounds.txt --editable '.[dev]'
	touch $@

test-oldest: $(OLDEST)/installed
	.ci/offline $(OLDEST)/bin/pytest $(PARALLEL) -m 'not ray and not faults' $(ARGS)
	.ci/offline $(OLDEST)/bin/pytest -m 'ray and not faults' $(ARGS)

lint: install
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
