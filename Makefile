# Needs only Python 3.11 or newer, pip and make. Everything is installed inside the checkout.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
UV := $(shell uv --version >/dev/null 2>&1 && echo uv || echo .tools/bin/uv)
PORT ?= 4000

.PHONY: help install demo serve test test-clients test-live lint bench bench-continuity soak

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-18s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

install: $(READY) ## Install the package and its test tools into .venv

demo: $(READY) ## Watch a conversation move across simulated accounts; no keys needed
	@$(BIN)/context-relay demo $(ARGS)

serve: $(READY) ## Start the proxy on proxy_config.yaml, at 127.0.0.1:4000 or PORT
	@test -n "$$LITELLM_MASTER_KEY" || { echo "Set LITELLM_MASTER_KEY, and the keys named in proxy_config.yaml." >&2; exit 1; }
	$(BIN)/litellm --config proxy_config.yaml --host 127.0.0.1 --port $(PORT)

test: $(READY) ## Run the tests; those that need redis-server are skipped without it
	$(BIN)/pytest --numprocesses 2 --dist loadgroup $(ARGS)

test-clients: $(READY) ## Run real coding clients against the proxy and simulated accounts
	$(BIN)/pytest tests/clients $(ARGS)

test-live: $(READY) ## Run the tests that use a real model
	$(BIN)/pytest tests/live $(ARGS)

lint: $(READY) ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY) ## Measure the time that the plugin adds, beside stock LiteLLM
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-continuity: $(READY) ## Compare compaction with tail truncation on TRANSCRIPT=path
	$(BIN)/python -m benchmarks.continuity $(TRANSCRIPT) $(ARGS)

soak: $(READY) ## Hold many conversations under faults
	$(BIN)/python -m benchmarks.soak $(ARGS)

$(READY): pyproject.toml constraints.txt | $(filter .tools/%,$(UV))
	test -x $(BIN)/python || $(UV) venv --quiet --clear .venv
	$(UV) pip install --quiet --compile-bytecode --python $(BIN)/python --constraints constraints.txt --editable . --group dev
	@touch $@

.tools/bin/uv:
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --target .tools 'uv>=0.9'
