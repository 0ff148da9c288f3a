"""Hands the `reference`, the `schedule` and the `applied` inputs of a step to each subsystem."""

import logging
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.capabilities import require_feature
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.scheduler import FirstSteps, Scheduler
from d3lmpc_core.problem.user_values import as_numbers

_log = logging.getLogger("d3lmpc")


def follow(group: Group, reference: ArrayLike, present: int) -> None:
    """A bad reference must not cost a running plant its input, so it only gives a warning."""
    require_feature("reference", group.settings)
    try:
        rows, width = np.atleast_2d(as_numbers(reference, "it")), group.of_states.size
        if rows.ndim > 2 or rows.shape[1] != width or not len(rows):
            raise InputError(f"it needs rows of {width} numbers, and has shape {rows.shape}")
    except InputError as error:
        _log.warning("reference ignored, and the last good one holds: %s", error)
        return
    for name in group.members:
        try:
            group.follow(name, present + 1, rows[:, group.of_states[name]], present)
        except InputError as error:
            _log.warning("reference ignored, and the last good one holds: %s", error)


def offer(
    scheduler: Scheduler, schedule: Mapping[str, ArrayLike], present: int, delay: int
) -> None:
    if not hasattr(schedule, "items"):
        raise InputError('schedule must give values by entry, as in {"s0.x0.price": [0.1, 0.4]}')
    for text in scheduler.offer(schedule, FirstSteps(present + 1, present + delay), present):
        _log.warning(text)


def as_row(values: ArrayLike, size: int, key: str) -> Floats:
    row = as_numbers(values, key)
    if row.shape != (size,):
        raise InputError(f"{key} must have shape ({size},), not {row.shape}")
    return row
