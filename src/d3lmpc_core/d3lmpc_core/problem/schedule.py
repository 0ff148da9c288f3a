"""How new entries join a subsystem's schedule."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.entries import LIFTED, Entry
from d3lmpc_core.problem.objective import Objective


def rows_from(step: int, values: Floats, present: int, what: str) -> Floats:
    """A row [step, value] for each of `values`. Raises an `InputError` if they are late."""
    if (last := step + len(values) - 1) < present:
        raise InputError(f"{what} is late: it ends at step {last}, and this is step {present}")
    return np.column_stack([float(step) + np.arange(len(values)), values])


def replaced(known: Floats, new: Floats, present: int) -> Floats:
    """The `new` rows hold from their first step on. Earlier steps keep their values, as far back
    as the `present` one."""
    rows = np.vstack([known[: known[:, 0].searchsorted(new[0, 0])], new])
    return rows[max(int(rows[:, 0].searchsorted(present, side="right")) - 1, 0) :]


def with_entries(objective: Objective, new: Mapping[Entry, Floats], present: int) -> Objective:
    schedule = dict(objective.schedule)
    for entry, rows in new.items():
        schedule[entry] = replaced(schedule.get(entry, rows[:0]), rows, present)
    return replace(objective, schedule=schedule)


def with_reference(
    name: str, objective: Objective, step: int, values: Floats, present: int
) -> Objective:
    """The objective with new set-points for the steps from `step` on, a row each.

    Raises:
        InputError: The reference is short, not finite, or ends before the present step.
    """
    width, what = len(objective.setpoint), f"the reference of {name}"
    if not values.size or values.size % width:
        raise InputError(f"{what} needs rows of {width} numbers, and has {values.size} in all")
    if not np.isfinite(values).all():
        raise InputError(f"{what} is not finite")
    rows = rows_from(step, values.reshape(-1, width), present, what)
    new = {Entry("setpoint", k): rows[:, [0, k + 1]] for k in range(width)}
    return with_entries(objective, new, present)


def contradiction(name: str, objective: Objective, entry: Entry, present: int) -> str:
    """Where the limits on this entry's signal leave it no value, if they do from now on."""
    if entry.field not in LIFTED:
        return ""
    pair = [Entry(f"{entry.kind}_{end}", entry.number) for end in ("min", "max")]
    changes = [objective.schedule[own][:, 0] for own in pair if own in objective.schedule]
    steps = np.unique(np.concatenate(changes).clip(min=present))
    low, high = (objective.in_force(own, steps) for own in pair)
    if not (low > high).any():
        return ""
    k = np.argmax(low > high)
    return (
        f"{name}.{entry} contradicts another limit: at step {steps[k]:.0f}, the least value would "
        f"be {low[k]:g} and the greatest {high[k]:g}"
    )


def narrowed(box: Floats, margins: Floats) -> Floats:
    """`box` [side, time, state] less the `margins` [side, state]. Its sides at most meet."""
    total, span = margins.sum(axis=0), box[1] - box[0]
    share = np.minimum(span, total) / np.where(total > 0, total, 1.0)
    low = box[0] + share * margins[0]
    return np.array([low, np.maximum(box[1] - share * margins[1], low)])


def delayed(objective: Objective, steps: int) -> Objective:
    """The objective with each change of its schedule so many steps later."""
    later = np.array([steps, 0.0])
    return replace(objective, schedule={e: rows + later for e, rows in objective.schedule.items()})
