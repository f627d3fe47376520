PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
OLDEST := .venv-oldest
LOCK := requirements-dev.lock
PYTEST := pytest --numprocesses 2 --dist loadfile
STUDIES := efficiency other_designs honest_value guard linear_rules hidden_outcomes opposed paper_heterogeneous \
	binning sampled_models rare_levels categories planted_sepsis mismatched_sources regret peer_regret growth \
	real_patients stroke_sites federated site_year stroke_network service recorded_outcomes repeated_rows caps \
	confounding unlike_sources exceptions patient_effects seeds heterogeneity average_effects shared_effects \
	network_gains shared_effects_trials learned_link relapse federated_outcomes shared_rules
# What can differ between versions of Spark: the engine, the readers and writers, and the SQL of rules and cohorts.
PER_VERSION ?= tests/engine tests/io/readers tests/io/csv tests/io/expressions tests/io/publishing/test_targets.py \
	tests/rules tests/results/test_input_check.py tests/cli/test_commands.py tests/cohorts/test_studies.py \
	tests/cohorts/test_against_a_loop.py -k 'not a_job_goes_from_raw_tables'
# What leans most on the other libraries: a fit from each format, stored files, messages, and the examples.
ON_OLDEST ?= tests/io/readers tests/io/csv tests/io/expressions tests/schemas tests/cli/test_actg175.py \
	tests/cli/test_stored_files.py tests/cli/test_saved_files.py tests/federation/test_exchange.py tests/test_examples.py

.PHONY: demo test slow deployment versions ship lint coverage hooks lock docs bench studies python java

demo: $(VENV)/.installed
	@$(BIN)/coda-spark demo --out out/demo

test: $(VENV)/.developing | java
	$(BIN)/python -m $(PYTEST) -m 'not slow' --ignore tests/deployment

slow: $(VENV)/.developing | java
	$(BIN)/python -m $(PYTEST) -m slow --ignore tests/deployment

deployment: $(VENV)/.developing ship | java
	$(BIN)/python -m $(PYTEST) tests/deployment

# The other targets have tested the installed PySpark, so the newest is run only if it is another.
versions: $(VENV)/.developing $(OLDEST)/.developing | java
	$(OLDEST)/bin/python -m $(PYTEST) -m 'not spark' $(ON_OLDEST)
	$(OLDEST)/bin/python -m $(PYTEST) -m spark --ignore tests/deployment $(PER_VERSION)
	$(OLDEST)/bin/python -m $(PYTEST) tests/deployment/test_jdbc.py tests/deployment/test_lost_executor.py
	installed="$$($(BIN)/python -m pip show pyspark)" && $(BIN)/python -m pip install --quiet --upgrade pyspark \
		&& if [ "$$installed" != "$$($(BIN)/python -m pip show pyspark)" ]; then \
			$(BIN)/python -m $(PYTEST) -m spark --ignore tests/deployment $(PER_VERSION) \
			&& $(BIN)/python -m pytest tests/deployment/test_connect.py; \
		fi

# Executors unpickle the driver's models, so they get its versions. Spark brings its own pyspark.
# Only the driver reads Delta logs, and that library is large.
ship: $(VENV)/.installed
	rm -rf build/lib build/ship
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir build/ship .
	$(BIN)/python -m pip list --format freeze --exclude-editable > build/ship/versions.txt
	$(BIN)/python -m pip install --quiet --target build/ship/environment -c build/ship/versions.txt build/ship/*.whl
	rm -rf build/ship/environment/pyspark* build/ship/environment/py4j* build/ship/environment/deltalake* build/ship/environment/bin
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

coverage: $(VENV)/.developing | java
	$(BIN)/python -m $(PYTEST) --ignore tests/deployment --cov coda_spark --cov-report term:skip-covered

hooks: $(VENV)/.developing
	$(BIN)/pre-commit install

# Keeps the locked versions where it can. To move them all, run `make lock UPGRADE=--upgrade`.
lock: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-annotate --no-strip-markers \
		--custom-compile-command 'make lock' $(UPGRADE) --output-file $(LOCK) pyproject.toml

docs: $(VENV)/.developing
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.installed | java
	$(BIN)/python benchmarks/first_fit.py
	$(BIN)/python benchmarks/search_speed.py
	$(BIN)/python benchmarks/in_process_fit.py
	$(BIN)/python benchmarks/wide_fit.py
	$(BIN)/python benchmarks/wide_fit.py --million
	$(BIN)/python benchmarks/spark_jobs.py
	$(BIN)/python benchmarks/cohort_speed.py
	$(BIN)/python benchmarks/network_speed.py

studies: $(VENV)/.developing
	for study in $(STUDIES); do $(BIN)/python benchmarks/studies/$$study.py || exit; done

stop_on = $(if $(1),$(error $(1)))

python:
	$(call stop_on,$(shell $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
		|| echo "Install Python 3.11 or later and name it if need be: make PYTHON=python3.12"))

java: python
	$(call stop_on,$(shell $(PYTHON) -I coda_spark/engine/java.py))

$(VENV)/.installed: pyproject.toml | python
	@echo "Installing coda-spark into $(VENV). This happens once, and takes a minute or two."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.developing: pyproject.toml $(LOCK) | python
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint $(LOCK) --editable '.[dev]'
	@touch $(VENV)/.installed $@

$(OLDEST)/.developing: pyproject.toml | python
	$(PYTHON) -m venv $(OLDEST)
	$(PYTHON) .ci/oldest.py > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python -m pip install --quiet --no-compile --constraint $(OLDEST)/oldest.txt --editable '.[test]'
	@touch $@
