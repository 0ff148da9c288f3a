"""Keeps a run apart from other runs on its machine."""

import hashlib
import os
import socket
from pathlib import Path

from d3lmpc_core.errors import InputError
from d3lmpc_core.topics import DEFAULT_NAMESPACE


def domain() -> int:
    text = os.environ.get("ROS_DOMAIN_ID", "").strip() or "0"
    if not text.isdecimal() or int(text) > 232:
        raise InputError(f"ROS_DOMAIN_ID must be a number from 0 to 232, not {text}")
    return int(text)


def claim_namespace(namespace: str, part: str | None = None) -> socket.socket:
    """Hold a rig's namespace in this ROS domain until the socket closes.

    Different parts of one rig, such as its hosts, may run side by side. An abstract socket needs
    no file, ends with its process, and belongs to one network namespace, as loopback does.
    """
    whole = f"d3lmpc-domain-{domain()}"
    if namespace != DEFAULT_NAMESPACE:
        whole += f"-{_digest(namespace)}"
    name = whole if part is None else f"{whole}/{_digest(part)}"
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0{name}")
        lines = Path("/proc/net/unix").read_text(errors="replace").splitlines()
        held = {line.rpartition(" @")[2] for line in lines} - {name}
        taken = whole in held or (part is None and any(k.startswith(f"{whole}/") for k in held))
    except OSError:
        taken = True
    if taken:
        lock.close()
        raise InputError(
            f"another d3lmpc run is using {namespace} in ROS domain {domain()} on this machine"
            + (f", where {part} would run" if part else "")
            + "; stop it, or give this one another ros.namespace or ROS_DOMAIN_ID"
        )
    return lock


def _digest(text: str) -> str:
    """The name of a socket has room for about a hundred bytes."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:24]
