"""A checksum on each share, by which learning takes in only what a like-minded neighbour sent.

It guards against mistakes, such as a stray publisher or another horizon, and not against malice.
"""

import zlib

import numpy as np

from d3lmpc_core.messages import Payload, Share
from d3lmpc_core.problem.group import Group

# No subsystem has this name, so it can stand beside theirs in a payload.
_SEAL = "_seal"


def sealed(share: Share, group: Group) -> Share:
    return share._replace(payload=share.payload | {_SEAL: np.array([_checksum(share, group)])})


def unsealed(share: Share, group: Group) -> Payload | None:
    """The payload as it was before `sealed`, or None if the seal does not fit."""
    payload = dict(share.payload)
    seal = payload.pop(_SEAL, np.zeros(0))
    fits = seal.tolist() == [_checksum(share._replace(payload=payload), group)]
    return payload if fits else None


def _checksum(share: Share, group: Group) -> float:
    own = group.settings
    # All that decides which arrays are exchanged, and their shapes.
    agreed = (own.solver, own.horizon, own.locality, own.history, own.delay, own.terminal)
    size = tuple(group.network.sizes[share.sender])
    total = zlib.crc32(repr((share.sender, share.stage, size, agreed)).encode())
    for name, values in sorted(share.payload.items()):
        total = zlib.crc32(f"{name}{values.shape}".encode(errors="replace"), total)
        total = zlib.crc32(np.asarray(values, dtype=np.float64).tobytes(), total)
    return float(total)
