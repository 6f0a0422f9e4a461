# `make help` lists the targets. Each installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
# pip, not uv: the lock file's torch is then the CPU build wherever one is offered.
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: help demo test lint format bench protos starter-model lock clean

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | awk -F ':.*## ' '{printf "%-15s %s\n", $$1, $$2}'

demo: .venv/local.stamp ## Run real queries against their SLOs on the embedded stack
	$(BIN)/autoslo demo

test: .venv/dev.stamp ## Run every test
	$(BIN)/python -m tests.support.warm_up
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/dev.stamp ## Check style, types, imports and protos
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python scripts/generate_protos.py --check

format: .venv/dev.stamp ## Format the code and sort its imports
	$(BIN)/ruff check --fix --select I .
	$(BIN)/ruff format .

bench: .venv/dev.stamp ## Time routing and simulation beside the plain transcription
	$(BIN)/python -m tests.benchmarks.decisions

protos: .venv/dev.stamp ## Regenerate the gRPC stubs
	$(BIN)/python scripts/generate_protos.py

lock: .venv/dev.stamp ## Record the installed versions in constraints.txt
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > constraints.txt

clean: ## Remove the environment and everything built
	rm -rf .venv build dist autoslo-demo

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "AutoSLO needs Python 3.11 or newer: try make PYTHON=python3.11" >&2; exit 2; }
	$(PYTHON) -m venv .venv

.venv/local.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing AutoSLO into .venv"
	$(INSTALL) -e '.[local]'
	@touch $@

.venv/dev.stamp: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing AutoSLO and its development tools into .venv"
	$(INSTALL) -e '.[dev]'
	@touch $@ .venv/local.stamp
