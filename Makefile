PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: phases test test-slow test-long lint docs pictures benchmark benchmark-accelerators notebooks check-notebooks

# Both planes of the paper's Fig. 1.
phases: $(VENV)/.installed
	mkdir -p out
	$(BIN)/replijax sweep --r 1:11:500 --rho 1:8:500 --alpha 0.5 --plot out/r-rho.png --out out/r-rho.csv
	$(BIN)/replijax sweep --r 1:11:500 --alpha 0:1:500 --rho 5 --plot out/r-alpha.png --out out/r-alpha.csv

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-slow: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# Over 5,000 random games, and 1,100 models on products of spaces, against the references, too.
test-long: test-slow
	$(BIN)/python -m tests.differential.compare 480
	$(BIN)/python -m tests.differential.compare_products 100

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual as a website. A broken link is a failure, and `make test-slow` runs its examples.
SITE ?= out/site
docs: $(VENV)/.installed-docs
	$(BIN)/python docs/_site/build.py $(SITE)

pictures: $(VENV)/.installed
	MPLBACKEND=agg $(BIN)/python docs/_site/pictures.py

benchmark: $(VENV)/.installed-benchmark
	for script in benchmarks/bench_*.py; do $(BIN)/python $$script || exit 1; done

# The compilers take 1.5 GB, so they get an environment of their own. Where Linux allows it, they
# run with no network.
COMPILERS ?= .venv-compilers
benchmark-accelerators:
	$(MAKE) $(COMPILERS)/.installed-compilers VENV=$(COMPILERS)
	$(COMPILERS)/bin/python -m pip install --quiet --no-deps jax-cuda12-plugin==0.10.1 jax-cuda12-pjrt==0.10.1
	$$(unshare -rn true 2>/dev/null && echo unshare -rn) $(COMPILERS)/bin/python benchmarks/accelerators.py

# LAB passes options on, such as --no-browser, or --allow-root in a container.
notebooks: $(VENV)/.installed-notebooks
	$(BIN)/jupyter lab $(LAB) notebooks

# Runs every notebook and leaves the files as they are. INPLACE=--inplace stores the new outputs.
NOTEBOOKS_AT_ONCE ?= 2
check-notebooks: $(VENV)/.installed-execute-notebooks
	ls notebooks/*.ipynb | xargs -n 1 -P $(NOTEBOOKS_AT_ONCE) $(BIN)/jupyter execute --timeout=300 $(INPLACE)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.installed
