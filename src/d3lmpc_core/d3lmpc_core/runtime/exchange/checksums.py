"""A checksum on each share, by which learning accepts only what a neighbour with its settings sent.

It guards against mistakes, such as a stray publisher or another horizon, and not against malice.
"""

import zlib

import numpy as np

from d3lmpc_core.messages import Payload, Share, checksum
from d3lmpc_core.problem.group import Group

# No subsystem has this name, so it can stand beside theirs in a payload.
_CHECKSUM = "_seal"
# Raise it with each change to what the solvers exchange, so that releases refuse to mix.
_PROTOCOL = 4


def with_checksum(share: Share, group: Group) -> Share:
    return share._replace(payload=share.payload | {_CHECKSUM: np.array([_checksum(share, group)])})


def checksum_of(share: Share) -> float:
    return float(share.payload[_CHECKSUM][0])


def verified(share: Share, group: Group) -> Payload | None:
    """The payload as it was before `with_checksum`, or None if the checksum does not fit."""
    payload = dict(share.payload)
    value = payload.pop(_CHECKSUM, np.zeros(0))
    fits = value.tolist() == [_checksum(share._replace(payload=payload), group)]
    return payload if fits else None


def _checksum(share: Share, group: Group) -> float:
    own = group.settings
    # All that decides which arrays are exchanged, and their shapes.
    agreed = (
        _PROTOCOL,
        own.solver,
        own.horizon,
        own.locality,
        own.history,
        own.delay,
        own.terminal,
        bool(own.move_suppression),
    )
    size = tuple(group.network.sizes[share.sender])
    about = (share.sender, share.stage, size, agreed, *["adaptive"] * own.adaptive)
    return checksum(share.payload, zlib.crc32(repr(about).encode()))
