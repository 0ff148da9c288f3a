"""Limits on the rate of inputs, as one projection of each input's whole sequence.

Rows of differences would pass a limit along the horizon by one step an iteration at best.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Ints

_OVERFLOW = 1e100

# A rising curve through the points (z, slope of the cost at z). Two points may share a z.
_Curve = list[tuple[float, float]]


class Rates(NamedTuple):
    """`rows[time, k]` are those of input k, and `most[k]` its largest change in their scale."""

    rows: Ints
    most: Floats

    def confine(self, z: Floats, wanted: Floats, low: Floats, high: Floats) -> None:
        """Mend the inputs that change too fast in `z`, which holds `wanted` clipped to the box."""
        clipped = z.take(self.rows)
        too_fast = np.abs(clipped[1:] - clipped[:-1]) > self.most
        if not too_fast.any():
            return
        # What has overflowed is no plan anyway.
        chosen = np.flatnonzero(too_fast.any(axis=0) & (np.abs(wanted) < _OVERFLOW).all(axis=0))
        rows = self.rows.T[chosen]
        problems = wanted.T[chosen], low.take(rows), high.take(rows), self.most[chosen]
        z[rows.ravel()] = np.ravel(list(map(nearest_sequence, *(p.tolist() for p in problems))))


def nearest_sequence(
    wanted: Sequence[float], low: Sequence[float], high: Sequence[float], rate: float
) -> list[float]:
    """The sequence nearest to `wanted` within the limits, by dynamic programming.

    The first limits must be finite, and within all later ones.
    """
    best: list[float] = []
    curve: _Curve = [(low[0], 0.0), (high[0], 0.0)]
    for value, least, most in zip(wanted, low, high, strict=True):
        curve = _cut([(z, slope + z - value) for z, slope in curve], least, most)
        rising = next((k for k, (_, slope) in enumerate(curve) if slope > 0), len(curve))
        if 0 < rising < len(curve):
            (z0, slope0), (z1, slope1) = curve[rising - 1 : rising + 1]
            lowest = z0 - slope0 * (z1 - z0) / (slope1 - slope0)
        else:
            lowest = curve[-1 if rising else 0][0]
        best.append(lowest)
        # The next value may be `rate` away at no cost.
        curve = [
            *[(z - rate, slope) for z, slope in curve[:rising]],
            (lowest - rate, 0.0),
            (lowest + rate, 0.0),
            *[(z + rate, slope) for z, slope in curve[rising:]],
        ]
    for time in reversed(range(len(best) - 1)):
        best[time] = min(max(best[time], best[time + 1] - rate), best[time + 1] + rate)
    return best


def _cut(curve: _Curve, low: float, high: float) -> _Curve:
    if curve[0][0] < low:
        k = next(k for k, (z, _) in enumerate(curve) if z >= low)
        curve = [_point_at(low, curve[k - 1], curve[k]), *curve[k:]]
    if curve[-1][0] > high:
        k = next(k for k, (z, _) in enumerate(curve) if z > high)
        curve = [*curve[:k], _point_at(high, curve[k - 1], curve[k])]
    return curve


def _point_at(
    z: float, left: tuple[float, float], right: tuple[float, float]
) -> tuple[float, float]:
    return z, left[1] + (right[1] - left[1]) * (z - left[0]) / (right[0] - left[0])
