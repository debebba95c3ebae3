IS_RECENT := import sys; sys.exit(sys.version_info < (3, 11))
# The system's Python comes first if it will do. A build from source, such as pyenv's, is slower.
PYTHON ?= $(shell /usr/bin/python3 -c "import ensurepip; $(IS_RECENT)" 2>/dev/null && echo /usr/bin/python3 || echo python3)
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --constraint constraints.txt
# glibc is told to keep freed memory, since fresh pages cost more than many small analyses do.
PYTEST := OPENBLAS_NUM_THREADS=1 MALLOC_TOP_PAD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432 $(BIN)/pytest --dist worksteal
SPARK := $(shell java -version >/dev/null 2>&1 && echo .venv/has-spark)

.PHONY: demo test test-all lint docs reference dev benchmarks pins

demo: .venv/has-product
	$(BIN)/interference demo

test: .venv/has-dev
	$(PYTEST) --numprocesses 2 -m "not slow"

# A third process keeps two cores busy while others wait for Spark or the browser.
test-all: test $(SPARK)
	$(PYTEST) --numprocesses 3 -m slow

lint: .venv/has-dev .venv/has-spark
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual as a site that is read and searched without a server. A broken link fails the build.
docs: .venv/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@cp build/site/README.html build/site/index.html
	@echo "Open build/site/index.html"

reference: .venv/has-product
	$(BIN)/python docs/generate_reference.py

# Dagster from workspace.yaml, on the instance that the command uses.
dev: .venv/has-product
	$(BIN)/python -c "from interference_pipeline.orchestration.instance import Home, instance_folder; instance_folder(Home.at('data'))"
	DAGSTER_HOME="$(CURDIR)/data/dagster" INTERFERENCE_HOME="$(CURDIR)/data" $(BIN)/dagster dev -w workspace.yaml

benchmarks: .venv/has-benchmarks
	$(BIN)/python -m benchmarks.speed

pins: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate --all-extras pyproject.toml -o constraints.txt

$(BIN)/uv:
	@$(PYTHON) -c "$(IS_RECENT)" || { echo "This needs Python 3.11 or later: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check "uv>=0.8,<1"

.venv/has-product: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable .
	@$(BIN)/python -m compileall -q interference_pipeline
	@touch $@

# Installs one extra, or several at once, as in .venv/has-dev,docs.
.venv/has-%: pyproject.toml constraints.txt | $(BIN)/uv
	$(INSTALL) --editable ".[$*]"
	@$(BIN)/python -m compileall -q interference_pipeline
	@for extra in $$(echo $* | tr , ' '); do touch .venv/has-$$extra; done
