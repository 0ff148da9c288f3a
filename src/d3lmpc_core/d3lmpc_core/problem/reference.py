"""References over time: how a new one joins what is known."""

from dataclasses import replace

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective


def with_reference(
    name: str, objective: Objective, step: int, values: Floats, present: int
) -> Objective:
    """The objective with new set-points for the steps from `step` on, a row each.

    Earlier steps keep theirs, as far back as the `present` one.

    Raises:
        InputError: The reference is short, not finite, or ends before the present step.
    """
    width = len(objective.setpoint)
    if not values.size or values.size % width:
        raise InputError(
            f"the reference of {name} needs rows of {width} numbers, and has {values.size} in all"
        )
    if not np.isfinite(values).all():
        raise InputError(f"the reference of {name} is not finite")
    rows = values.reshape(-1, width)
    if (last := step + len(rows) - 1) < present:
        raise InputError(
            f"the reference of {name} is late: it ends at step {last}, and this is step {present}"
        )
    known = objective.reference
    in_force = max(int(np.searchsorted(known[:, 0], present, side="right")) - 1, 0)
    kept = known[in_force : np.searchsorted(known[:, 0], step)]
    new = np.column_stack([float(step) + np.arange(len(rows)), rows])
    return replace(objective, reference=np.vstack([kept, new]))


def delayed(objective: Objective, steps: int) -> Objective:
    """The objective with each change of its set-point so many steps later."""
    reference = objective.reference.copy()
    reference[:, 0] += steps
    return replace(objective, reference=reference)
