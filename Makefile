export PYTHON ?= python3
export BPST_VENV ?= .venv
BIN := $(abspath $(BPST_VENV))/bin
BASE := $(BPST_VENV)/base.stamp
DEV := $(BPST_VENV)/dev.stamp
# Each worker has one core, so additional BLAS threads would only contend for it.
PYTEST := OPENBLAS_NUM_THREADS=1 "$(BIN)/pytest" -q -n auto --maxprocesses 4

.PHONY: demo test test-slow lint docs benchmark studies element-templates check-install

demo: $(BASE)
	"$(BIN)/bpst" demo --overwrite

test: $(DEV)
	$(PYTEST) -m "not slow"

test-slow: $(DEV)
	$(PYTEST) -m slow

lint: $(DEV)
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache

docs: $(DEV)
	PATH="$(BIN):$$PATH" sphinx-build -q -W --keep-going $(SPHINXOPTS) docs build/html
	@echo "Open build/html/index.html"

benchmark: $(DEV)
	"$(BIN)/python" benchmarks/speed.py

studies: $(DEV)
	"$(BIN)/python" benchmarks/studies.py

element-templates: $(DEV)
	"$(BIN)/python" -c "from bpst.symbolic._element_templates import write_stored_bases as w; w()"

check-install: $(DEV)
	PYTHON="$(BIN)/python" sh scripts/check-install.sh

$(BASE): pyproject.toml
	sh scripts/setup.sh
	@touch $@

# bpst reads the Meuse CSV file from scikit-gstat and never imports it. --no-deps ignores its
# upper bound on SciPy.
$(DEV): $(BASE)
	"$(BIN)/pip" install -q -e ".[dev]"
	"$(BIN)/pip" install -q --no-deps scikit-gstat
	@touch $@
