"""Finds readings that no plant could have made, such as a sensor's code for a fault."""

import logging
from collections.abc import Iterator

import numpy as np

from d3lmpc.files.logs.samples import Samples
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

# An outlier jumps away and back by so many times the signal's large changes, anywhere and nearby.
_JUMP = 6.0
_LARGE_CHANGE = 0.9
_NEARBY_ROWS = 8
_LONGEST_BURST = 3
# With a neighbour on one side only, it must jump so many times as far again.
_ONE_SIDED = 10.0
_FEWEST_CHANGES = 20
_MOST_WARNINGS = 5
_log = logging.getLogger("d3lmpc")


def leave_out_outliers(samples: Samples, steps: Ints, measured: int, is_state: Mask) -> None:
    """Mark each outlier as missing, and warn of it. The first `measured` columns are no inputs."""
    values, follows = samples.values, np.diff(steps) == 1
    large = np.array([_large_change(column, follows) for column in values.T])

    def jumping(columns: slice) -> Mask:
        """The rows at which one of these columns has just jumped."""
        jumps = np.abs(np.diff(values[:, columns], axis=0)) > _JUMP * large[columns]
        return np.concatenate([[False], jumps.any(axis=1) & follows, [False]])

    # A kick that the states answer in the next row is no outlier, and neither is that answer.
    texts = []
    excused = np.concatenate([[False], jumping(np.s_[measured:])])
    for k in range(values.shape[1]):
        if k == measured:
            excused = jumping(np.s_[:measured])[1:]
        for rows in _codes(values[:, k], follows, excused, bool(is_state[k])):
            cure = f"; if it means no reading, set data.missing: [{values[rows[0], k]:.9g}]"
            texts.append(_left_out(samples, rows, k, f"all its other values; left out{cure}"))
            large[k] = _large_change(values[:, k], follows)
        bursts = [own for own in _bursts(values[:, k], follows, large[k]) if not excused[own[0]]]
        if bursts:
            rows = np.concatenate(bursts)
            texts.append(_left_out(samples, rows, k, "its neighbours; left out as an outlier"))
    for text in texts[:_MOST_WARNINGS]:
        _log.warning(text)
    if len(texts) > _MOST_WARNINGS:
        _log.warning(
            f"{samples.name}: left out outliers of {len(texts) - _MOST_WARNINGS} more signals"
        )


def _left_out(samples: Samples, rows: Ints, column: int, far_from: str) -> str:
    (file, where), value = samples.where(rows, column), samples.values[rows[0], column]
    samples.values[rows, column] = np.nan
    return (
        f"{file}: {samples.sources[column].title} reads {value:g} at {where}, far from {far_from}"
    )


def _codes(column: Floats, follows: Mask, excused: Mask, is_state: bool) -> Iterator[Ints]:
    """The rows of a value that comes again and again, and far beyond all the others.

    An input or a disturbance may well rest at one level, and above all at zero.
    """
    for extreme in (np.fmin.reduce(column), np.fmax.reduce(column)):
        there = column == extreme
        if there.sum() <= _LONGEST_BURST or not (is_state or extreme):
            continue
        others = np.where(there, np.nan, column)
        entries = np.flatnonzero(there[1:] & ~np.isnan(others[:-1]) & follows) + 1
        exits = np.flatnonzero(there[:-1] & ~np.isnan(others[1:]) & follows) + 1
        edges = entries if len(entries) else exits
        if not len(edges) or 2 * excused[edges].sum() >= len(edges):
            continue
        factor = _JUMP * (1.0 if is_state and len(entries) and len(exits) else _ONE_SIDED)
        if np.nanmin(np.abs(others - extreme)) > factor * _large_change(others, follows):
            yield np.flatnonzero(there)


def _large_change(column: Floats, follows: Mask) -> float:
    changes = np.abs(np.diff(column))[follows]
    changes = changes[changes > 0]
    return float(np.quantile(changes, _LARGE_CHANGE)) if len(changes) >= _FEWEST_CHANGES else np.inf


def _bursts(column: Floats, follows: Mask, large: float) -> list[Ints]:
    """Each short run of rows that lies far from the rows on both sides of it."""
    changes = np.where(follows, np.abs(np.diff(column)), np.nan)
    jumps = np.flatnonzero(changes > _JUMP * large)
    bursts: list[Ints] = []
    # An outlier begins after a jump, or ends before one if it opens an episode.
    for first in np.unique(np.concatenate([jumps, jumps + 1])).tolist():
        if bursts and first <= bursts[-1][-1] + 1:
            continue
        for end in range(first + 1, min(first + _LONGEST_BURST, len(column)) + 1):
            if _stands_out(column, changes, first, end, large):
                bursts.append(np.arange(first, end))
                break
    return bursts


def _stands_out(column: Floats, changes: Floats, first: int, end: int, large: float) -> bool:
    sides = [column[first - 1]] if first > 0 and np.isfinite(changes[first - 1]) else []
    sides += [column[end]] if end < len(column) and np.isfinite(changes[end - 1]) else []
    if not sides or not np.isfinite(changes[first : end - 1]).all():
        return False
    around = np.concatenate(
        [
            changes[max(first - 1 - _NEARBY_ROWS, 0) : max(first - 1, 0)],
            changes[end:][:_NEARBY_ROWS],
        ]
    )
    around = around[np.isfinite(around)]
    usual = max(large, float(np.quantile(around, 0.75)) if len(around) else 0.0)
    distance = float(np.abs(np.subtract.outer(column[first:end], sides)).min())
    wraps = abs(distance - 2 * np.pi) < _JUMP * usual < np.pi
    if wraps and np.abs([*column[first:end], *sides]).max() < 2 * np.pi + _JUMP * usual:
        # An angle that dips across its seam is for plant.angles to mend.
        return False
    if len(sides) == 1:
        return end == first + 1 and distance > _ONE_SIDED * _JUMP * usual
    return distance > _JUMP * max(usual, abs(sides[1] - sides[0]) / 2)
