PYTHON ?= python3
DISTRO ?= kilted
ifeq ($(filter $(DISTRO),kilted jazzy),)
$(error DISTRO must be kilted or jazzy, not $(DISTRO))
endif
VENV := .venv$(if $(filter jazzy,$(DISTRO)),-jazzy)
BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed
NATIVE := src/d3lmpc_core/d3lmpc_core/native
BUILT_FROM := pyproject.toml packaging/CMakeLists.txt \
	$(wildcard $(NATIVE)/* src/d3lmpc_msgs/*.txt src/d3lmpc_msgs/msg/*)
# The tests that start ROS nodes.
OVER_ROS := tests/node tests/app/launcher/test_launch.py
# The tests that work the C kernels hardest, in the test's own process.
OF_KERNELS := tests/core/numerics/test_native.py tests/core/supervision/test_gain_jump.py \
	tests/core/estimation/test_sensors.py tests/core/supervision/test_loop.py \
	$(patsubst %,tests/core/solvers/test_%.py,rows limits hard_problems underflow)
TESTS :=
# One more than the cores of CI, since many tests wait for a plant or a process.
WORKERS ?= 3

.PHONY: install native run test test-nodes studies sanitize lint docs bench

install: $(INSTALLED)

# Only the C kernels, into an environment that is already installed.
native:
	cmake -S $(NATIVE) -B build/native$(VENV) -DPython3_EXECUTABLE="$(CURDIR)/$(BIN)/python"
	cmake --build build/native$(VENV)
	install build/native$(VENV)/_native*.so $(VENV)/lib/python3*/site-packages/d3lmpc_core/

run: $(INSTALLED)
	$(BIN)/d3lmpc launch chain n:=64

test-nodes: TESTS = $(OVER_ROS)
test test-nodes: $(INSTALLED)
	$(BIN)/pytest --numprocesses $(WORKERS) --maxschedchunk 1 -m "not alone and not study" $(TESTS)
	$(BIN)/pytest -m alone $(TESTS)

studies: $(INSTALLED)
	$(BIN)/pytest --numprocesses $(WORKERS) -m study

# Python itself is not instrumented, so the runtime is loaded first and leaks are not looked for.
sanitize: $(INSTALLED)
	mkdir -p build/sanitized
	$(CC) -std=c11 -O1 -g -shared -fPIC -ffp-contract=off -Wall -Wextra -Werror \
		-fsanitize=address,undefined -fno-sanitize-recover=all \
		-I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		$(NATIVE)/*.c -o build/sanitized/_native.so
	LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 \
		$(BIN)/pytest -p support.sanitized --capture=sys -m "not study" $(OF_KERNELS)

bench: $(INSTALLED)
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks $(PARTS)

# A broken link is a warning, and any warning fails the build.
docs: $(INSTALLED)
	$(BIN)/python docs/key_reference.py
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/docs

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
