"""The scaled rows of a whole group, stacked, with their bounds at the present step."""

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, sparse_from_blocks, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import StepStart
from d3lmpc_core.solvers.fast.basis import Basis
from d3lmpc_core.solvers.rows import Rows


class RowStack:
    """Row values are measured from the cost's reference, so each costs weight * value²."""

    def __init__(self, group: Group, basis: Basis) -> None:
        self._group, self._rows = group, basis.rows
        members, horizon = group.members, group.settings.horizon
        self.layout = Layout({name: basis.sizes["rows"][name] for name in members})
        self.scale = stack(basis.scales[name].ravel() for name in members)
        self.weight = stack(self._rows[name].weight.ravel() for name in members) / self.scale**2
        self.on_states = np.concatenate([self._rows[name].on_states.ravel() for name in members])

        places = [self.layout.indices(name).reshape(horizon, -1) for name in members]
        sizes = [group.network.sizes[name] for name in members]
        self.states: Ints = np.hstack(
            [p[:, : s.states] for p, s in zip(places, sizes, strict=True)]
        )
        self.inputs: Ints = np.hstack(
            [p[:, s.states : s.states + s.inputs] for p, s in zip(places, sizes, strict=True)]
        )

        held = []
        for name, size in zip(members, sizes, strict=True):
            matrix = np.vstack(list(self._rows[name].matrix * basis.scales[name][:, :, None]))
            x, u = np.hsplit(matrix, [horizon * size.states])
            top, left = self.layout[name].start, group.of_states.size + group.of_inputs[name].start
            held.append((top, group.of_states[name].start, np.sum(np.hsplit(x, horizon), axis=0)))
            held.append((top, left, np.sum(np.hsplit(u, horizon), axis=0)))
        self._held = sparse_from_blocks(
            held, (self.layout.size, group.of_states.size + group.of_inputs.size)
        )
        self._take_limits(self._rows)

    def refresh_limits(self) -> None:
        group = self._group
        self._take_limits(
            {
                name: Rows.of(group.objectives[name], group.settings, "du0" in rows.labels)
                for name, rows in self._rows.items()
            }
        )

    def _take_limits(self, rows: dict[str, Rows]) -> None:
        self._low = stack(part.low.ravel() for part in rows.values()) * self.scale
        self._high = stack(part.high.ravel() for part in rows.values()) * self.scale
        self._rate = self._group.stacked("du_max")
        self._rate_limited = bool(np.isfinite(self._rate).any())
        bounded = np.isfinite(self._low) | np.isfinite(self._high)
        self.soft = self.on_states if (bounded & self.on_states).any() else None

    def held(self, point: tuple[Floats, Floats] | None) -> Floats | float:
        """The rows of a trajectory that stays at the states and inputs `point`."""
        return 0.0 if point is None else np.asarray(self._held @ np.concatenate(point))

    def bounds(self, start: StepStart) -> tuple[Floats, Floats]:
        """New arrays of lower and upper bounds."""
        origin = self.held(start.reference)
        low, high = self._low - origin, self._high - origin
        if self._rate_limited:
            first = self.inputs[0]
            previous = start.previous_input
            if start.reference is not None:
                previous = previous - start.reference[1]
            reachable = (previous + np.outer([-1, 1], self._rate)) * self.scale[first]
            low[first], high[first] = reachable.clip(low[first], high[first])
        return low, high

    def describe(self, row: int, above: bool) -> tuple[str, str]:
        """The subsystem of a row on states, and the name of the limit on that side of it."""
        name = self._group.members[self.layout.owner[row]]
        labels = self._rows[name].labels
        time, place = divmod(row - self.layout[name].start, len(labels))
        settings = self._group.settings
        if labels[place].startswith("x_polytope"):
            return name, f"face {labels[place].removeprefix('x_polytope')} of x_polytope"
        if settings.terminal == "zero" and time == settings.horizon - 1:
            return name, f"the terminal constraint on {name}.{labels[place]}"
        return name, f"{'x_max' if above else 'x_min'} of {name}.{labels[place]}"
