"""Other people's results, grids and logs, which are not part of this repository."""

import importlib.util
import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside(name):
    folder = Path(os.environ.get("D3LMPC_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).exists():
        pytest.skip(f"needs the outside file {name}; D3LMPC_TEST_DATA names its folder")
    return folder / name


def outside_plant(name):
    """A module of the folder `plants`, which lies beside that of the data."""
    spec = importlib.util.spec_from_file_location(name, outside(f"../plants/{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
