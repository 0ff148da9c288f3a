"""The user's own feedback, which holds the plant while it is recorded or its model is wrong."""

from collections.abc import Sequence

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask, sparse_from_blocks
from d3lmpc_core.problem.group import Group


class Fallback:
    """u = u_safe - K (x - setpoint), with a gain K for each member."""

    def __init__(self, group: Group, gains: Sequence[Floats]) -> None:
        self._group, inputs, states = group, group.of_inputs, group.of_states
        blocks = list(zip(inputs.starts, states.starts, gains, strict=True))
        self._gain = sparse_from_blocks(blocks, (inputs.size, states.size))
        self.has_feedback: Mask = np.array([gain.any() for gain in gains])

    def __call__(self, safe: Floats, measured: Floats, setpoints: Floats) -> Floats:
        """A state that is missing counts as on its set-point."""
        deviation = self._group.deviation(measured[self._group.states_in_measured], setpoints)
        return np.asarray(safe - self._gain @ np.nan_to_num(deviation))
