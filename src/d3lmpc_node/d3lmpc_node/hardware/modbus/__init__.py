"""Modbus devices. Only `connection` and `link` import pymodbus, and only `sunspec` pysunspec2."""

import importlib
import re

from d3lmpc_core.errors import InputError
from d3lmpc_core.extras import install_command

INSTALL = install_command("modbus")
_PYMODBUS = (3, 16)


def require_pymodbus() -> None:
    """Minor versions differ in ways that raise no error, so only the tested one is taken.

    Up to 3.6 the argument that names the unit is ignored, and a write goes to all units.
    In 3.17 a change of the timeout is ignored, and a slow unit holds up the others on its link.
    """
    try:
        version = importlib.import_module("pymodbus").__version__
    except ImportError:
        raise InputError(f"modbus needs pymodbus: {INSTALL}") from None
    found = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if found != _PYMODBUS:
        flaw = (
            "too old, and may write to the wrong unit"
            if found < _PYMODBUS
            else "too new, and may let one slow unit hold up the others"
        )
        needed = ".".join(map(str, _PYMODBUS))
        raise InputError(f"pymodbus {version} is {flaw}; modbus needs {needed}: {INSTALL}")
