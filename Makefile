PYTHON ?= python3
DISTRO ?= kilted
ifeq ($(filter $(DISTRO),kilted jazzy),)
$(error DISTRO must be kilted or jazzy, not $(DISTRO))
endif
VENV := .venv$(if $(filter jazzy,$(DISTRO)),-jazzy)
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed
BUILT_FROM := pyproject.toml packaging/CMakeLists.txt $(wildcard src/d3lmpc_msgs/*.txt src/d3lmpc_msgs/msg/*)
# The tests that start ROS nodes.
OVER_ROS := tests/node tests/app/launcher/test_launch.py
# These tests keep a plant's pace, so they get the cores to themselves.
REAL_TIME := tests/node

.PHONY: install run test test-nodes lint bench

install: $(INSTALLED)

run: $(INSTALLED)
	$(BIN)/d3lmpc launch chain n:=64

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 $(addprefix --ignore=,$(REAL_TIME))
	$(BIN)/pytest $(REAL_TIME)

test-nodes: $(INSTALLED)
	$(BIN)/pytest --numprocesses 2 $(filter-out $(REAL_TIME),$(OVER_ROS))
	$(BIN)/pytest $(filter $(REAL_TIME),$(OVER_ROS))

bench: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks $(PARTS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: $(BUILT_FROM)
	$(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet --editable ".[dev]"
	touch $@

# A project names one set of build requirements, so for Jazzy they are installed beforehand.
.venv-jazzy/installed: $(BUILT_FROM) packaging/jazzy.txt
	$(PYTHON) -m venv .venv-jazzy
	$(PYTHON) packaging/requirements.py > .venv-jazzy/requirements.txt
	.venv-jazzy/bin/pip install --quiet -r packaging/jazzy.txt -r .venv-jazzy/requirements.txt
	PATH="$(CURDIR)/.venv-jazzy/bin:$$PATH" pip install --quiet --no-build-isolation --no-deps --editable .
	touch $@
