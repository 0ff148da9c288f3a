"""The names of the ROS graph."""


def namespace(subsystem: str) -> str:
    return f"/d3lmpc/{subsystem}"


def topic(subsystem: str, leaf: str) -> str:
    return f"{namespace(subsystem)}/{leaf}"
