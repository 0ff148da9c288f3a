"""The ROS 2 shell of d3lmpc. Programs should import from `d3lmpc`."""

__all__: list[str] = []
