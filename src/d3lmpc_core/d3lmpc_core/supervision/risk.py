"""Notices a state that is beyond its limit more often than `x_risk` allows."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.settings import RISK


class RiskMonitor:
    """A CUSUM test on the steps beyond each limit. Its arrays are [side, state]."""

    def __init__(self, group: Group, models: Mapping[str, OneStepModel]) -> None:
        self._group, self._risk = group, group.stacked("x_risk")
        ranges = stack(models[name].high - models[name].low for name in group.members)
        # Without noise there is no margin, and a plan keeps its limit only to the tolerance.
        self._negligible = group.settings.tolerance * ranges[group.states_in_measured]
        shape = 2, len(self._risk)
        # The steps that were judged, and those beyond the limit, since the sum was last zero.
        self._sum, self._steps, self._beyond = np.zeros((3, *shape))
        self._least_excess = np.full(shape, np.nan)
        self._raised = np.zeros(shape, dtype=np.bool_)

    def observe(self, step: int, measured: Floats, controlling: Mask) -> list[Finding]:
        group = self._group
        x, box = measured[group.states_in_measured], group.box("x", step, 1)[:, 0]
        judged = controlling[group.of_states.owner] & np.isfinite(self._risk)
        excess = np.where(judged, np.array([box[0] - x, x - box[1]]), 0.0)
        beyond = excess > self._negligible
        # A slow plant that starts beyond its limit, or is put there, may take long to come back.
        counted = beyond & ~(excess < self._least_excess)
        self._least_excess = np.where(beyond, np.fmin(self._least_excess, excess), np.nan)

        change = np.where(judged, counted - RISK.allowance * self._risk, 0.0)
        self._sum = (self._sum + change).clip(0.0, RISK.surplus_steps)
        running = self._sum > 0
        self._steps = (self._steps + judged) * running
        self._beyond = (self._beyond + beyond) * running
        begun = (self._sum == RISK.surplus_steps) & ~self._raised
        self._raised = (self._raised | begun) & running
        return [self._finding(step, *place) for place in np.argwhere(begun).tolist()]

    def _finding(self, step: int, side: int, state: int) -> Finding:
        name = self._group.members[self._group.of_states.owner[state]]
        text = (
            f"{name}.x{state - self._group.of_states[name].start} was beyond "
            f"{('x_min', 'x_max')[side]} in {self._beyond[side, state]:.0f} of the last "
            f"{self._steps[side, state]:.0f} steps, where limits.x_risk allows "
            f"{100 * self._risk[state]:.3g}%; is its load too heavy, is limits.x_soft too low, or "
            "does the graph lack an edge?"
        )
        return Finding(name, step, "risk exceeded", text)
