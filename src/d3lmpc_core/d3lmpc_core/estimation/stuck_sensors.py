"""Finds sensors that repeat one reading while the plant must have moved."""

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.numerics.arrays import Floats, Mask


class StuckSensors:
    """Holds the arrays of native/stuck_sensors.h, which have an entry for each measured signal."""

    def __init__(self, judged: Mask, change: Floats) -> None:
        self._last, self.resolution = np.full(len(judged), np.nan), np.zeros(len(judged))
        self._least_move = np.full(len(judged), np.inf)
        self._repeats = np.zeros(len(judged), dtype=np.int64)
        self.stuck: Mask = np.zeros(len(judged), dtype=np.bool_)
        self.kernel = _native.StuckSensors(
            judged=judged,
            change=change,
            stuck=self.stuck,
            repeats=self._repeats,
            last=self._last,
            resolution=self.resolution,
            least_move=self._least_move,
        )

    def take_over(self, earlier: "StuckSensors") -> None:
        """A sensor that was stuck stays so until its reading changes."""
        self.stuck[:], self._last[:] = earlier.stuck, earlier._last
        self._repeats[:] = earlier._repeats * earlier.stuck
        self._least_move[:], self.resolution[:] = earlier._least_move, earlier.resolution
