PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
OLDEST := .venv-spark35
PYTEST := pytest --numprocesses 2 --dist loadfile
STUDIES := efficiency other_designs honest_value guard linear_rules hidden_outcomes opposed paper_heterogeneous \
	binning sampled_models planted_sepsis

.PHONY: demo test deployment versions ship lint bench studies prerequisites

demo: $(VENV)/.installed
	@$(BIN)/coda-spark demo --out out/demo

test: $(VENV)/.developing
	$(BIN)/python -m $(PYTEST) --ignore tests/deployment

deployment: $(VENV)/.developing ship
	$(BIN)/python -m $(PYTEST) tests/deployment

versions: $(VENV)/.developing $(OLDEST)/.developing
	$(OLDEST)/bin/python -m $(PYTEST) -m spark --ignore tests/deployment
	$(OLDEST)/bin/python -m pytest tests/deployment/test_jdbc.py tests/deployment/test_lost_executor.py
	$(BIN)/python -m pip install --quiet --upgrade pyspark
	$(BIN)/python -m $(PYTEST) -m spark --ignore tests/deployment
	$(BIN)/python -m pytest tests/deployment/test_connect.py

# Executors unpickle the driver's models, so they get its versions. Spark brings its own pyspark.
ship: $(VENV)/.installed
	rm -rf build/lib build/ship
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/ship .
	$(BIN)/python -m pip list --format freeze --exclude-editable > build/ship/versions.txt
	$(BIN)/python -m pip install --quiet --target build/ship/environment -c build/ship/versions.txt build/ship/*.whl
	rm -rf build/ship/environment/pyspark* build/ship/environment/py4j* build/ship/environment/bin
	mkdir -p dist
	tar -czf dist/environment.tar.gz -C build/ship/environment .
	cp build/ship/*.whl dist/coda_spark.zip
	cp -R build/ship/*.whl build/ship/versions.txt jobs conf dist
	rm -rf build/lib build/ship

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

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

# The extras of PySpark 3.5 need NumPy 1, on which PyArrow 26 installs but does not import.
$(OLDEST)/.developing: pyproject.toml | prerequisites
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet --editable '.[dev]' 'pyspark==3.5.*' 'pyarrow<26'
	@touch $@
