"""Joints that start from where they stand: those commanded in position or in acceleration."""

from dataclasses import replace

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.entries import Entry
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings


def pose_states(objective: Objective, settings: Settings) -> Ints:
    """The numbers of the states that are such joints' positions."""
    if settings.accelerations:
        return np.zeros(1, dtype=np.int64)
    return objective.u_position[objective.u_position >= 0]


def standing_inputs(objective: Objective, x: Floats) -> Floats:
    """The inputs that leave a subsystem's position-commanded joints where `x` reads them."""
    if len(objective.u_start):
        return objective.u_start
    return np.where(objective.u_position >= 0, x[objective.u_position], objective.u_safe)


def started(
    objective: Objective, settings: Settings, x: Floats, u: Floats, step: int | None = None
) -> Objective:
    """The objective once its first reading and the input in force are known.

    With a `step`, a pose that it keeps is a reference from then on, which a run's records show.
    """
    if objective.commands_position:
        safe = u.clip(objective.u_min, objective.u_max) if objective.holds else objective.u_safe
        objective = replace(objective, u_start=u, u_safe=safe)
    if not objective.keeps_pose:
        return objective
    states, setpoint = pose_states(objective, settings), objective.setpoint.copy()
    setpoint[states] = x[states]
    rows = {Entry("setpoint", k): np.array([[step, x[k]]]) for k in states.tolist()}
    schedule = objective.schedule if step is None else rows | dict(objective.schedule)
    return replace(objective, setpoint=setpoint, schedule=schedule, keeps_pose=False)
