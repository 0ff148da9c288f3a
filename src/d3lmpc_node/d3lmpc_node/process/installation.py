"""What the ROS 2 installation offers, found without loading it."""

import importlib.util
import os
import re
from pathlib import Path

from d3lmpc_core.errors import InputError

_KILTED_RCLPY = 8


def require_ros() -> None:
    if not all(importlib.util.find_spec(name) for name in ("rclpy", "d3lmpc_msgs")):
        raise InputError("ROS 2 is missing: source a workspace built with colcon, or simulate")
    if not (_rclpy_folder() / "experimental" / "events_executor.py").exists():
        found = ".".join(map(str, _rclpy_version())) or "an older one"
        raise InputError(
            f"d3lmpc needs ROS 2 Jazzy or later, with rclpy 7.1.4 or later, and found {found}"
        )


def has_fast_dds_2() -> bool:
    """Fast DDS 3 came with Kilted. Wheels do not set `ROS_DISTRO`, so it comes last."""
    if version := _rclpy_version():
        return version[0] < _KILTED_RCLPY
    return os.environ.get("ROS_DISTRO", "jazzy") < "kilted"


def middleware() -> str:
    """The name of the RMW implementation that nodes will load."""
    if chosen := os.environ.get("RMW_IMPLEMENTATION"):
        return chosen
    from rclpy.utilities import get_rmw_implementation_identifier

    return str(get_rmw_implementation_identifier())


def _rclpy_folder() -> Path:
    spec = importlib.util.find_spec("rclpy")
    return Path(spec.origin).parent if spec and spec.origin else Path()


def _rclpy_version() -> tuple[int, ...]:
    for prefix in _rclpy_folder().parents:
        manifest = prefix / "share" / "rclpy" / "package.xml"
        if manifest.exists() and (found := re.search(r"<version>([\d.]+)", manifest.read_text())):
            return tuple(map(int, found[1].split(".")))
    return ()
