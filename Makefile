PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test test-containers test-arm test-lowest lint bench paper chaos clean

demo: .venv/base  ## Run the paper's 250 nodes live
	$(BIN)/dcn demo

install: .venv/all  ## Both commands with every extra, in .venv/bin

test: lint  ## Lint, types, import rules and tests
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile

test-containers: .venv/dev  ## The image and Compose file under Podman, as root; ARGS=paper for 250 nodes
	$(BIN)/python -m proofs.containers $(ARGS)

test-arm: .venv/dev  ## Nodes on emulated aarch64 and 32-bit ARM beside native ones, as root
	$(BIN)/python -m proofs.arm

test-lowest: .venv/dev  ## The lowest version of each direct dependency; ARGS=--all for every test
	$(BIN)/python -m proofs.lowest $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench  ## Every figure of docs/performance.md; ARGS=--quick for a short run
	$(BIN)/python -m benchmarks $(ARGS)

paper: .venv/all  ## The paper's test cases, beside its figures
	$(BIN)/python -m dcn.testbed.paper --out out/paper

chaos: .venv/base  ## 10,000 seeds of the fault simulation
	$(BIN)/dcn chaos --seeds 10000

clean:
	rm -rf .venv .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dcn needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/all .venv/bench .venv/dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	@touch $@
