PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
STUDIES := efficiency other_designs honest_value guard linear_rules hidden_outcomes opposed paper_heterogeneous \
	binning sampled_models planted_sepsis

.PHONY: demo test lint bench studies prerequisites

demo: $(VENV)/.installed
	@$(BIN)/coda-spark demo --out out/demo

test: $(VENV)/.developing
	$(BIN)/python -m pytest

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed
	$(BIN)/python benchmarks/search_speed.py
	$(BIN)/python benchmarks/in_process_fit.py
	$(BIN)/python benchmarks/spark_jobs.py
	$(BIN)/python benchmarks/cohort_speed.py

studies: $(VENV)/.installed
	for study in $(STUDIES); do $(BIN)/python benchmarks/studies/$$study.py || exit; done

stop_on = $(if $(1),$(error $(1)))

prerequisites:
	$(call stop_on,$(shell $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null \
		|| echo "Install Python 3.10 or later and name it if need be: make PYTHON=python3.12"))
	$(call stop_on,$(shell $(PYTHON) -I coda_spark/engine/java.py))

$(VENV)/.installed: pyproject.toml | prerequisites
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.developing: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@
