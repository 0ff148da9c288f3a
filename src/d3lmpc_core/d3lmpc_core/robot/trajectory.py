"""A joint trajectory, checked and interpolated by the defaults of `joint_trajectory_controller`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats

# A last speed above this is no rounding error of single precision.
_AT_REST = float(np.finfo(np.float32).eps)
# No joint has a position, a speed or an acceleration beyond this, and its powers would overflow.
_LARGEST = 1e9
# On a segment of length 1, these give the coefficients of 1, t, ..., t⁵ from the positions, the
# speeds and the accelerations at its two ends: for a line, a cubic and a quintic.
_BASES = np.zeros((3, 6, 6))
_BASES[0, :2, :2] = [[1, 0], [-1, 1]]
_BASES[1, :4, :4] = [[1, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]]
_BASES[2] = np.array(
    [
        [1, 0, 0, 0, 0, 0],
        [0, 0, 1, 0, 0, 0],
        [0, 0, 0, 0, 0.5, 0],
        [-10, 10, -6, -4, -1.5, 0.5],
        [15, -15, 8, 7, 1.5, -1],
        [-6, 6, -3, -3, -0.5, 0.5],
    ]
)


class Point(NamedTuple):
    """All but its positions may be empty."""

    seconds: float
    positions: Sequence[float]
    velocities: Sequence[float] = ()
    accelerations: Sequence[float] = ()
    effort: Sequence[float] = ()


class Trajectory(NamedTuple):
    """`values` is indexed [point, derivative, joint], with NaN where one is not given."""

    times: Floats
    values: Floats

    @classmethod
    def of(
        cls, joints: Sequence[str], names: Sequence[str], points: Sequence[Point]
    ) -> "Trajectory":
        """`points` have their values in the order of `names`, and the result in that of `joints`.

        Raises:
            InputError: It is malformed. The message says how.
        """
        _check_names(joints, names)
        if not points:
            raise InputError("it has no points")
        values = np.full((len(points), 3, len(joints)), np.nan)
        for k, point in enumerate(points):
            for order, key in enumerate(Point._fields[1:4]):
                if len(given := getattr(point, key)) or not order:
                    values[k, order] = _checked(given, len(joints), f"the {key} of point {k}")
            if any(point.effort):
                raise InputError(f"point {k} has an effort, which cannot be followed")
        times = np.array([point.seconds for point in points])
        if times[0] < 0:
            raise InputError("point 0 has a negative time_from_start")
        for k in np.flatnonzero(np.diff(times) <= 0).tolist():
            raise InputError(
                f"the times of its points must rise, and point {k + 1} is at {times[k + 1]:g} s "
                f"after {times[k]:g} s"
            )
        for k in np.flatnonzero(np.abs(values[-1, 1]) > _AT_REST).tolist():
            raise InputError(
                f"it ends with {names[k]!r:.60} at a speed of {values[-1, 1, k]:g}, not 0"
            )
        return cls(times, values[:, :, [list(names).index(joint) for joint in joints]])

    def joined(self, seconds: float, state: Floats) -> "Trajectory":
        """With a first point at this time, unless it has begun by then."""
        if seconds >= self.times[0]:
            return self
        return Trajectory(
            np.append(seconds, self.times), np.concatenate([state[None], self.values])
        )

    def at(self, times: Floats) -> Floats:
        """Indexed [time, derivative, joint]. Before its start and after its end, it rests.

        Two points are joined by a line, by a cubic if both have speeds, and by a quintic if both
        have accelerations too.
        """
        result = np.zeros((len(times), *self.values.shape[1:]))
        result[:, 0] = self.values[np.where(times < self.times[0], 0, -1), 0]
        inside = (self.times[0] <= times) & (times < self.times[-1])
        k = self.times.searchsorted(times[inside], side="right") - 1
        ends, length = np.stack([self.values[k], self.values[k + 1]], 2), np.diff(self.times)[k]
        known = ~np.isnan(ends).any(axis=(2, 3))
        units = length[:, None] ** np.arange(3)
        scaled = (np.nan_to_num(ends) * units[..., None, None]).reshape(len(k), 6, result.shape[2])
        coefficients = _BASES[known[:, 1] * (1 + known[:, 2])] @ scaled
        phase = ((times[inside] - self.times[k]) / length)[:, None]
        for order in range(3):
            powers = phase ** np.arange(6 - order)
            result[inside, order] = (powers[..., None] * coefficients).sum(axis=1) / units[
                :, [order]
            ]
            coefficients = coefficients[:, 1:] * np.arange(1, 6 - order)[:, None]
        return result


def _check_names(joints: Sequence[str], names: Sequence[str]) -> None:
    for name in names:
        if name not in joints:
            raise InputError(f"there is no joint {name!r:.60}; the joints are {', '.join(joints)}")
    if len(set(names)) < len(names):
        raise InputError("it names a joint twice")
    if lacking := [joint for joint in joints if joint not in names]:
        raise InputError(f"it must name every joint, and lacks {', '.join(lacking)}")


def _checked(given: Sequence[float], count: int, what: str) -> Sequence[float]:
    if len(given) != count:
        raise InputError(f"{what} are {len(given)} numbers for {count} joints")
    if not all(abs(value) < _LARGEST for value in given):
        raise InputError(f"{what} are not finite, or are far too large")
    return given
