"""The margin that keeps a state beyond its limit for no more than a stated share of the steps."""

from collections import deque
from statistics import NormalDist

import numpy as np

from d3lmpc_core.estimation.settings import MARGINS
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group


class Margins:
    """A margin is factor × σ, where σ is the running size of the plans' errors in that state.

    The factor starts as that of a normal distribution. It then rises at each step beyond the limit
    and falls at all others, so that it rests where their share is the risk. It needs no model and
    no neighbour. Each side of a state's limits has its own, and `widest` is that to report.
    """

    def __init__(self, group: Group) -> None:
        self._group, settings = group, group.settings
        risk = group.stacked("x_risk")
        self._kept = np.isfinite(risk)
        self._risk = np.where(self._kept, risk, 0.5)
        self._least = np.array([max(-NormalDist().inv_cdf(own), 0.0) for own in self._risk])
        # By Cantelli's inequality no distribution needs more, so a factor cannot wind up beyond it.
        self._most = np.sqrt((1 - self._risk) / self._risk)
        self._factors = np.tile(self._least, (2, 1))
        self._sigma, self._count = np.zeros((2, len(risk)))
        self._values, self.widest = np.zeros_like(self._factors), np.zeros(len(risk))
        # The first state that a subsystem's command can change, in a plan and in steps from now.
        self._rows = np.array([settings.dead_time(i) for i in group.members])[group.of_states.owner]
        self._leads = self._rows + settings.delay + 1
        self._promises: deque[tuple[int, Floats, Mask]] = deque(maxlen=int(self._leads.max()))
        self._lowest_u, self._highest_u = np.full((2, group.of_inputs.size), np.nan)

    @staticmethod
    def are_asked_of(group: Group) -> bool:
        return bool(np.isfinite(group.stacked("x_risk")).any())

    def observe(self, step: int, measured: Floats, usable: Mask) -> Floats:
        """Judge a reading by the plan that led to it, and return the next margins [side, state]."""
        group, promised = self._group, np.full(len(self._risk), np.nan)
        saturated = np.zeros_like(self._kept)
        for made, states, at_limit in self._promises:
            due = made + self._leads == step
            promised[due], saturated[due] = states[due], at_limit[due]
        x, box = measured[group.states_in_measured], group.box("x", step, 1)[:, 0]
        error = np.abs(group.deviation(x, promised))
        known = self._kept & usable[group.of_states.owner] & np.isfinite(error)

        self._count += known
        gain = np.maximum(MARGINS.error_gain, 1 / self._count.clip(min=1))
        # The mean error of a normal distribution is √(2/π) σ.
        size = np.sqrt(np.pi / 2) * error
        settled = (gain == MARGINS.error_gain) & (self._sigma > 0)
        size = np.where(settled, np.minimum(size, MARGINS.clip_errors * self._sigma), size)
        self._sigma += np.where(known, gain * (size - self._sigma), 0.0)

        outward = np.array([[-1.0], [1.0]])
        # A ramp in place of a step, so that rounding cannot decide.
        width = MARGINS.ramp * self._sigma + np.finfo(np.float64).tiny
        exceeded = 0.5 + np.clip(outward * (x - box), -width, width) / width / 2
        # A plan that has used up its inputs, and still misses its margin, gains nothing by more.
        futile = saturated & (outward * (promised - box) + self._values > self._sigma)
        change = MARGINS.factor_gain * (exceeded - self._risk) * (known & ~futile)
        self._factors = (self._factors + change).clip(self._least, self._most)
        self._values = self._factors * self._sigma
        self.widest = (self._values * np.isfinite(box)).max(axis=0)
        return np.asarray(self._values)

    def expect(self, step: int, planned: Mask, planned_x: Floats, u: Floats) -> None:
        """Keep what this step's plans promise. `u` are their commands."""
        group = self._group
        states = planned_x[self._rows, np.arange(len(self._rows))]
        low, high = group.box("u", step + group.settings.delay, 1)[:, 0]
        self._lowest_u, self._highest_u = np.fmin(self._lowest_u, u), np.fmax(self._highest_u, u)
        span = np.where(np.isfinite(high - low), high - low, np.abs(u))
        # A schedule can narrow the span to the solver's tolerance.
        near = MARGINS.at_limit * np.maximum(span, self._highest_u - self._lowest_u)
        # With no input of its own, a subsystem has only the plan to tell what is within reach.
        saturated = np.array([not group.network.sizes[name].inputs for name in group.members])
        saturated[group.of_inputs.owner[(u <= low + near) | (u >= high - near)]] = True
        owner = group.of_states.owner
        self._promises.append((step, np.where(planned[owner], states, np.nan), saturated[owner]))
