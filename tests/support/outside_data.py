"""Other people's results, grids and logs, which are not part of this repository."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def outside(name):
    folder = Path(os.environ.get("D3LMPC_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / name).exists():
        pytest.skip(f"needs the outside file {name}; D3LMPC_TEST_DATA names its folder")
    return folder / name
