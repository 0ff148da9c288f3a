"""Where a robot's named joints lie among the subsystems' states."""

import math
from typing import Any, NamedTuple

from d3lmpc_core.numerics.arrays import Floats


class Joint(NamedTuple):
    """`position` and `speed` are numbers of its subsystem's states; -1 if the speed is not one.

    The joint's own position is that state plus `origin`. It can travel as JSON.
    """

    name: str
    subsystem: str
    position: int
    speed: int
    origin: float = 0.0

    def state(self, x: Floats) -> tuple[Any, Any]:
        """Its own position and speed, from its subsystem's states along the last axis."""
        position = x[..., self.position]
        return position + self.origin, x[
            ..., self.speed
        ] if self.speed >= 0 else math.nan * position
