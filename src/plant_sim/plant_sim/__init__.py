"""Plant models, free of ROS, and the simulator node. Programs should import from `d3lmpc`."""

__all__: list[str] = []
