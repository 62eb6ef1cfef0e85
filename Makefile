PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
QDEIM := $(BIN)/qdeim
KERNELS := qdeim_cli/search/_kernel.c qdeim_cli/decomposition/_gram16.c
DEMO := build/demo
LOWEST := build/lowest
OCEAN := build/ocean
PARALLEL := -n 2 --dist loadgroup

.PHONY: demo test test-lowest test-sanitized lint paper figures ocean-figures bench clean

demo: .venv/base.installed
	mkdir -p $(DEMO)
	$(QDEIM) pod sample_data/snapshots.h5:f --rank 30 -o $(DEMO)/basis.npy
	$(QDEIM) select $(DEMO)/basis.npy -o $(DEMO)/points.txt --interpolation $(DEMO)/M.npy
	$(QDEIM) project $(DEMO)/basis.npy $(DEMO)/points.txt sample_data/held_out.zarr -o $(DEMO)/approx.npy
	$(QDEIM) bound $(DEMO)/basis.npy $(DEMO)/points.txt sample_data/held_out.zarr
	$(QDEIM) compare $(DEMO)/basis.npy sample_data/held_out.zarr --ranks 10,20,30

test: .venv/dev.installed
	$(BIN)/pytest -q $(PARALLEL) $(ARGS)

# The same tests on the lowest versions that pyproject.toml allows, in an environment of their own.
test-lowest: .venv/dev.installed
	$(PYTHON) -m venv --clear $(LOWEST)
	$(BIN)/python -m tests.lowest > $(LOWEST)/requirements.txt
	$(LOWEST)/bin/python -m pip install -q -r $(LOWEST)/requirements.txt -e .
	$(LOWEST)/bin/pytest -q $(PARALLEL) $(ARGS)

# The kernels' tests under AddressSanitizer, on a copy of the package. Any warning of the compiler is an error here.
test-sanitized: .venv/dev.installed
	rm -rf build/sanitized && mkdir -p build/sanitized && cp -r qdeim_cli tests pyproject.toml build/sanitized
	for kernel in $(KERNELS:.c=); do \
		$(CC) -shared -fPIC -O2 -g -ffp-contract=off -Wall -Wextra -Werror -fsanitize=address,undefined \
			-fno-sanitize-recover=all -I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
			$$kernel.c -o build/sanitized/$$kernel.abi3.so || exit; \
	done
	cd build/sanitized && LD_PRELOAD="$$($(CC) -print-file-name=libasan.so)" ASAN_OPTIONS=detect_leaks=0 \
		$(BIN)/python -m pytest -q -s tests/search tests/decomposition/test_gram16.py $(ARGS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

paper: .venv/plot.installed
	$(MAKE) -C sample_data QDEIM=$(QDEIM) PYTHON=$(BIN)/python

# The copies that the docs show.
figures: paper ocean-figures
	cp $(addprefix sample_data/build/,oscillation_methods.png random_bases.png rc_ladder.png) docs/figures/

# Runs the commands of the tutorial as it prints them.
ocean-figures: .venv/plot.installed
	rm -rf $(OCEAN) && mkdir -p $(OCEAN) && ln -s $(CURDIR)/sample_data $(OCEAN)/
	sed -n '/^```sh$$/,/^```$$/{/^```/!p;}' docs/sensors.md > $(OCEAN)/tutorial.sh
	cd $(OCEAN) && PATH="$(BIN):$$PATH" sh -e tutorial.sh
	for name in modes count buoys error; do cp $(OCEAN)/$$name.png docs/figures/ocean_$$name.png || exit; done

# The peers were compiled when they were installed; a checkout was not.
bench: .venv/bench.installed
	$(BIN)/python -m compileall -q qdeim_cli
	$(BIN)/python -m tests.benchmarks $(ARGS)

clean:
	rm -rf build sample_data/build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base.installed: pyproject.toml $(KERNELS) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev.installed .venv/plot.installed: .venv/%.installed: .venv/base.installed
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@

.venv/bench.installed: .venv/dev.installed
	$(BIN)/python -m pip install -q 'pip>=25.1'
	$(BIN)/python -m pip install -q --group bench
	touch $@
