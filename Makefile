PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
# These tests keep a plant's pace, so they get the cores to themselves.
REAL_TIME := tests/node $(wildcard tests/app/test_hardware_*.py)

.PHONY: run test lint bench

run: $(INSTALLED)
	$(BIN)/d3lmpc launch chain n:=64

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 $(addprefix --ignore=,$(REAL_TIME))
	$(BIN)/pytest $(REAL_TIME)

bench: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks $(PARTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(INSTALLED): pyproject.toml packaging/CMakeLists.txt $(wildcard src/d3lmpc_msgs/*.txt src/d3lmpc_msgs/msg/*)
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
