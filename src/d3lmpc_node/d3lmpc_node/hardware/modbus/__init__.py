"""Devices on Modbus TCP. Only `link` imports pymodbus, and only `sunspec` pysunspec2."""

import importlib
import re

from d3lmpc_core.errors import InputError

INSTALL = 'pip install "d3lmpc[modbus]"'
_LEAST_PYMODBUS = (3, 16)


def require_pymodbus() -> None:
    """Versions up to 3.6 ignore the argument that names the unit, and write to all units."""
    try:
        version = importlib.import_module("pymodbus").__version__
    except ImportError:
        raise InputError(f"modbus needs pymodbus: {INSTALL}") from None
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _LEAST_PYMODBUS:
        least = ".".join(map(str, _LEAST_PYMODBUS))
        raise InputError(
            f"pymodbus {version} is too old, and may write to the wrong unit; "
            f"modbus needs {least} or later: {INSTALL}"
        )
