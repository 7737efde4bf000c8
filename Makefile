PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: install demo test lint accuracy bench clean

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(INSTALLED)
	$(BIN)/dtidl demo

# Many tests start a process, and each would compile the package anew where Python is told to write no bytecode.
test: $(INSTALLED)
	$(BIN)/python -m compileall -q dtidl_bids
	OMP_WAIT_POLICY=passive $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs the real scans: see docs/benchmarks.md.
accuracy: $(INSTALLED)
	for name in study voxel_size few_directions held_out known_truth unringing corrections anatomy registration tracts patients compare promise cohort; do $(BIN)/python -m benchmarks.$$name || exit 1; done

# Needs the real scans and MRtrix, and a quiet machine.
bench: $(INSTALLED)
	$(BIN)/python -m benchmarks.speed

clean:
	rm -rf .venv build dist demo *.egg-info
