# `make run` and `make test` need only Python 3.11 or newer. Extra arguments go in ARGS.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: run test quick lint benchmark setup pins

run: $(READY)
	$(BIN)/snakemake --cores all $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

quick: $(READY)
	$(MAKE) test ARGS="-m 'not slow' $(ARGS)"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet -c envs/requirements.txt -r envs/benchmark.txt
	$(BIN)/python -m benchmarks $(ARGS)

setup: $(READY)

$(READY): envs/requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "spde2 needs Python 3.11 or newer: run make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-deps -r envs/requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps -e .
	$(BIN)/python -m compileall -q workflow/lib
	$(BIN)/python envs/warm_up.py
	touch $@

# After a change to the dependencies in pyproject.toml. Needs uv. Snakemake copies a conda
# environment's file elsewhere before it builds it, so that file has to hold its own pins.
# It has no Snakemake: a job's script must unpickle its rule with the version that wrote it.
COMPILE := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
	--extra geotiff --extra grib --extra seismic pyproject.toml
pins:
	$(COMPILE) --extra test -o envs/requirements.txt
	sed -i.old '/^      - /d' envs/environment.yaml && rm envs/environment.yaml.old
	$(COMPILE) -c envs/requirements.txt | grep -v '^snakemake' | sed 's/.*/      - "&"/' >> envs/environment.yaml
