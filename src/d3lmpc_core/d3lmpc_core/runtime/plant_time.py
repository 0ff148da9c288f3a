"""The time on which states fall due."""

from collections.abc import Callable


class PlantTime:
    """Maps the steady clock to the plant's, which may pause and race but here never goes back."""

    def __init__(self, period: float) -> None:
        self._period = period
        # The plant's own clock, such as a simulator's. None stands for the steady clock.
        self.clock: Callable[[], float] | None = None
        self._last: tuple[float, float] | None = None
        self._rewound = 0.0

    def __call__(self, now: float) -> float:
        if self.clock is None:
            return now
        reading = self.clock()
        if self._last is not None and reading < self._last[1]:
            # How far it ran before it was set back is unknown, so the steady clock fills in.
            then, earlier = self._last
            self._rewound += earlier - reading + min(now - then, 2 * self._period)
        self._last = now, reading
        return reading + self._rewound
