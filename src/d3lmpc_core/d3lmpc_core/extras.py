"""The optional libraries. Advice names them, since `d3lmpc[extra]` is on no package index."""

import importlib.util
import shlex

from d3lmpc_core.errors import InputError

# As in pyproject.toml, which a colcon build does not install.
EXTRAS = {
    "bags": ("mcap>=1.2", "rosbags>=0.10", "zstandard"),
    "logs": ("h5py>=3.10", "openpyxl>=3.1", "pyarrow>=14.0.1,<26"),
    "modbus": ("pymodbus>=3.16,<3.17", "pyserial>=3.5", "pysunspec2>=1.3,<2"),
    "mujoco": ("mujoco>=4.2",),
    "andes": ("andes>=2.0,<3",),
}


def install_command(extra: str) -> str:
    return shlex.join(["pip", "install", *EXTRAS[extra]])


def require_module(module: str, extra: str, need: str) -> None:
    """`need` says who needs which library. The module is not imported."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{need}: {install_command(extra)}")
