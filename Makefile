# Needs only Python 3.11 or newer, pip and make. Everything is installed inside the checkout.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
UV := $(shell uv --version >/dev/null 2>&1 && echo uv || echo .tools/bin/uv)
PORT ?= 4000
# The release for `make test-newest`, and a folder of further black-box checks, if there is one.
LITELLM ?= 1.115.1
ACCEPTANCE ?= $(wildcard ../shared/acceptance)
# The commit that `make test-upgrade` runs beside this one.
PREVIOUS ?= 297eccd
PREVIOUS_VENV ?= .tools/previous-$(PREVIOUS)/venv
NEWEST := .venv-$(LITELLM)
DB := .venv-db

# Three workers keep two cores busy while tests wait. In the order of the folders, the long groups come first.
PYTEST := pytest --numprocesses 3 --dist loadgroup --no-loadscope-reorder
INSTALL := $(UV) pip install --quiet --compile-bytecode --editable . --group dev
# Some builds of Python, such as pyenv's, are not optimised, and the tests take half as long again on them.
# Where micromamba is installed, conda-forge's build of the same release stands in. `make BASE_PYTHON=...` names another.
SLOW_RELEASE := $(shell command -v micromamba >/dev/null && $(PYTHON) -c \
	'from sysconfig import get_config_var as v; "--enable-optimizations" in v("CONFIG_ARGS") or print(v("VERSION"))')
BASE_PYTHON ?= $(if $(SLOW_RELEASE),.tools/python-$(SLOW_RELEASE)/bin/python,$(PYTHON))
VENV := $(UV) venv --quiet --clear --python $(BASE_PYTHON)
TOOLS := $(filter .tools/%,$(UV) $(BASE_PYTHON))
# These two need a database and an earlier release, which the other checks do not.
ACCEPT = pytest -p no:cacheprovider $(ACCEPTANCE) $(addprefix --ignore=$(ACCEPTANCE)/test_,database.py upgrade.py)
# Without its bytecode cache, each run of pytest spends seconds on rewriting the tests' assertions.
test test-db test-newest test-upgrade: export PYTHONDONTWRITEBYTECODE :=

.PHONY: help install demo serve test test-db test-newest test-acceptance test-upgrade test-clients test-live lint bench bench-continuity bench-cache differential soak

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-18s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

install: $(READY) ## Install the package and its test tools into .venv

demo: $(READY) ## Watch a conversation move across simulated accounts; no keys needed
	@$(BIN)/context-relay demo $(ARGS)

serve: $(READY) ## Start the proxy on proxy_config.yaml, at 127.0.0.1:4000 or PORT
	@test -n "$$LITELLM_MASTER_KEY" || { echo "Set LITELLM_MASTER_KEY, and the keys named in proxy_config.yaml." >&2; exit 1; }
	$(BIN)/litellm --config proxy_config.yaml --host 127.0.0.1 --port $(PORT)

test: $(READY) ## Run the tests; those that need redis-server are skipped without it
	$(BIN)/$(PYTEST) $(ARGS)

test-db: $(DB)/.installed ## Run the tests of a proxy with PostgreSQL, on Prisma's engine or the one that the environment names
	$(DB)/bin/python -c 'import prisma.client' 2>/dev/null || \
		PATH="$(CURDIR)/$(DB)/bin:$$PATH" prisma generate --schema $(DB)/lib/*/site-packages/litellm/proxy/schema.prisma
	$(DB)/bin/pytest tests/database $(ARGS)

test-newest: $(NEWEST)/.installed ## Run the contract, end-to-end and acceptance checks on the newest LiteLLM, or on LITELLM=version
	$(NEWEST)/bin/$(PYTEST) $(or $(ARGS),tests/contract tests/e2e)
	$(if $(ARGS),,$(if $(ACCEPTANCE),$(NEWEST)/bin/$(ACCEPT)))

test-acceptance: $(READY) ## Run the black-box checks in ACCEPTANCE=folder
	@test -n "$(ACCEPTANCE)" || { echo "Set ACCEPTANCE to a folder of checks." >&2; exit 1; }
	$(BIN)/$(ACCEPT) $(ARGS)

test-upgrade: $(READY) $(PREVIOUS_VENV)/bin/litellm ## Run this release beside commit PREVIOUS on one Redis
	PREVIOUS_VENV=$(PREVIOUS_VENV) $(BIN)/pytest tests/upgrade $(ARGS)

test-clients: $(READY) ## Run real coding clients and SDKs against the proxy and simulated accounts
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

bench-cache: $(READY) $(PREVIOUS_VENV)/bin/litellm ## Measure the prompt cache under short faults, beside stock and commit PREVIOUS
	$(BIN)/python -m benchmarks.prompt_cache --previous $(PREVIOUS_VENV) $(ARGS)

differential: $(READY) ## Compare the plugin with stock LiteLLM on random pools and faults
	$(BIN)/python -m benchmarks.differential $(ARGS)

soak: $(READY) ## Hold many conversations under faults
	$(BIN)/python -m benchmarks.soak $(ARGS)

$(READY): pyproject.toml constraints.txt | $(TOOLS)
	test -x $(BIN)/python || $(VENV) .venv
	$(INSTALL) --python $(BIN)/python --constraints constraints.txt
	@touch $@

# Prisma gets an environment of its own, since LiteLLM answers some requests differently once it is installed.
$(DB)/.installed: pyproject.toml constraints.txt | $(TOOLS)
	test -x $(DB)/bin/python || $(VENV) $(DB)
	$(INSTALL) --python $(DB)/bin/python --constraints constraints.txt --group database
	@touch $@

$(NEWEST)/.installed: pyproject.toml overrides.txt | $(TOOLS)
	test -x $(NEWEST)/bin/python || $(VENV) $(NEWEST)
	$(INSTALL) --python $(NEWEST)/bin/python --overrides overrides.txt 'litellm[proxy]==$(LITELLM)'
	@touch $@

.tools/previous-%/venv/bin/litellm: | $(TOOLS)
	mkdir -p .tools/previous-$*/source && git archive $* | tar -x -C .tools/previous-$*/source
	$(VENV) .tools/previous-$*/venv
	$(UV) pip install --quiet --compile-bytecode --python .tools/previous-$*/venv/bin/python \
		--constraints .tools/previous-$*/source/constraints.txt .tools/previous-$*/source

.tools/bin/uv:
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --target .tools 'uv>=0.9'

.tools/python-%/bin/python:
	micromamba create --quiet --yes --prefix $(CURDIR)/.tools/python-$* --override-channels --channel conda-forge python=$*
