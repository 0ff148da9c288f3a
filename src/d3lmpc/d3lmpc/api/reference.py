"""Hands the `reference` of a step to each subsystem."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.capabilities import require_feature
from d3lmpc_core.problem.group import Group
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
