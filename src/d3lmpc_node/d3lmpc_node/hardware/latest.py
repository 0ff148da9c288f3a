"""The latest value of a signal on a topic, and whether it is fresh."""

import math
from dataclasses import dataclass

from rclpy.qos import QoSProfile, ReliabilityPolicy

# Deep enough for several drivers that share a topic, each with its own joints.
STATES = QoSProfile(depth=32, reliability=ReliabilityPolicy.BEST_EFFORT)
# So many old stamps in rising order mean that the driver's clock has started over.
_RISES_OF_A_NEW_CLOCK = 3


@dataclass
class Latest:
    """One number of a topic. Stamps are only compared with each other, never with our clock."""

    value: float = math.nan
    heard_at: float = -math.inf
    fresh_at: float = -math.inf
    newest: int | None = None
    last: int = 0
    rises: int = 0

    def take(self, value: float, stamp: int, now: float) -> None:
        self.heard_at = now
        if not stamp:
            self.value, self.fresh_at = value, now
            return
        # The age of the first message is unknown.
        newest = stamp if self.newest is None else self.newest
        if stamp != self.last:
            self.rises = self.rises + 1 if self.last < stamp < newest else 0
        if stamp > newest or self.rises >= _RISES_OF_A_NEW_CLOCK:
            newest, self.fresh_at, self.rises = stamp, now, 0
        if stamp == newest:
            self.value = value
        self.newest, self.last = newest, stamp

    def fresh(self, since: float) -> float:
        """NaN unless it is finite, and its stamp has advanced since then."""
        return self.value if self.fresh_at >= since and math.isfinite(self.value) else math.nan

    def is_repeated(self, since: float) -> bool:
        return self.fresh_at < since <= self.heard_at
