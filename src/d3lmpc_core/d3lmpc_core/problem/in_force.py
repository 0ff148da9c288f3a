"""What a group's schedule and margins are at one step, by the names of their entries."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group


def entries_in_force(group: Group, step: int) -> dict[str, float]:
    """All but the set-points. A forecast that has yet to begin is left out."""
    steps = np.array([float(step)])
    values = {
        f"{name}.{entry}": float(group.objectives[name].in_force(entry, steps)[0])
        for field, members in group.scheduled.items()
        for name, entries in (members.items() if field != "setpoint" else ())
        for entry in entries
    }
    return {entry: value for entry, value in values.items() if not np.isnan(value)}


def named_margins(group: Group, margins: Floats | None) -> dict[str, float]:
    """Those of the states that have an `x_risk`."""
    if margins is None:
        return {}
    return {
        f"{name}.x{k}.margin": float(margins[group.of_states[name]][k])
        for name in group.members
        for k in np.flatnonzero(np.isfinite(group.objectives[name].x_risk))
    }
