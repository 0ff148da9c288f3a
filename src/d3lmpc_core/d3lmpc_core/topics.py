"""The names of the ROS graph."""

DEFAULT_NAMESPACE = "/d3lmpc"


def topic(namespace: str, *parts: str) -> str:
    """The full name of something in a rig's namespace, as in `topic("/rig", "s0", "state")`."""
    return "/".join([namespace.rstrip("/"), *parts])
