"""A pytest plugin for `make sanitize`: it loads the instrumented kernels in place of the usual."""

import importlib.util
import sys
from pathlib import Path

import d3lmpc_core

_NAME = "d3lmpc_core._native"
_FILE = Path(__file__).parents[2] / "build" / "sanitized" / "_native.so"

assert _NAME not in sys.modules, "the installed kernels are already loaded"
_spec = importlib.util.spec_from_file_location(_NAME, _FILE)
sys.modules[_NAME] = d3lmpc_core._native = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(d3lmpc_core._native)
