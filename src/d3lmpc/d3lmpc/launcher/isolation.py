"""Keeps a run apart from other runs on its machine."""

import os
import socket
from pathlib import Path

from d3lmpc_core.errors import InputError


def domain() -> int:
    text = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not text.isdecimal() or int(text) > 232:
        raise InputError(f"ROS_DOMAIN_ID must be a number from 0 to 232, not {text}")
    return int(text)


def claim_domain(host: str | None) -> socket.socket:
    """Hold this ROS domain until the socket closes. Different hosts' shares may run side by side.

    An abstract socket needs no file, ends with its process, and belongs to one network
    namespace, just as the loopback interface does.
    """
    whole = f"d3lmpc-domain-{domain()}"
    name = whole if host is None else f"{whole}/{host.encode().hex():.64}"
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0{name}")
        lines = Path("/proc/net/unix").read_text(errors="replace").splitlines()
        held = {line.rpartition(" @")[2] for line in lines} - {name}
        taken = whole in held or (host is None and any(k.startswith(f"{whole}/") for k in held))
    except OSError:
        taken = True
    if taken:
        lock.close()
        raise InputError(
            f"another d3lmpc run is using ROS domain {domain()} on this machine; "
            "stop it, or give this run another ROS_DOMAIN_ID"
        )
    return lock
