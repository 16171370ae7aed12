PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Written so that any Python, 2.7 included, can run it. It takes the cure as its argument.
NEW_ENOUGH = -c 'import sys; sys.exit(None if sys.version_info >= (3, 11) else \
	"tumatch-jax needs Python 3.11 or later, but %s is %d.%d: %s" \
	% ((sys.executable,) + sys.version_info[:2] + (sys.argv[1],)))'
INSTALL = @$(BIN)/python $(NEW_ENOUGH) "delete $(VENV) and run make again" && \
	$(BIN)/pip install --quiet --editable

# The tests start many processes, each of which would compile every module again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all lint docs

demo: $(VENV)/.installed
	$(BIN)/tumatch demo

# Two workers have no cores to spare for BLAS's threads, which spin while they wait.
test test-slow test-all: export OPENBLAS_NUM_THREADS = 1

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m "slow and not thorough"

test-all: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy tumatch_jax

docs: $(VENV)/.installed-docs
	$(BIN)/python docs/site/build.py

# If venv fails halfway, the folder goes, unless it was there before.
$(BIN)/pip:
	@$(PYTHON) $(NEW_ENOUGH) "name a newer one, as in make PYTHON=python3.12"
	@if [ -e "$(VENV)" ]; then $(PYTHON) -m venv "$(VENV)"; \
	else $(PYTHON) -m venv "$(VENV)" || { rm -rf "$(VENV)"; exit 1; }; fi

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing tumatch-jax in $(VENV)"
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	@echo "Installing tumatch-jax[$*] in $(VENV)"
	$(INSTALL) ".[$*]"
	@touch $@ $(VENV)/.installed
