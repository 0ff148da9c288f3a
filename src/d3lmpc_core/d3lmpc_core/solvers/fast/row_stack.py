"""The scaled rows of a whole group, stacked, with their bounds at the present step."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.numerics.kernels import Product
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import StepStart
from d3lmpc_core.solvers.fast.basis import Basis
from d3lmpc_core.solvers.fast.further_rows import CouplingRows
from d3lmpc_core.solvers.fast.row_step import Rates
from d3lmpc_core.solvers.rows import Rows


class RowStack:
    """Row values are measured from the cost's reference, so each costs weight * value²."""

    def __init__(self, group: Group, basis: Basis) -> None:
        self._group, self._basis, self._rows = group, basis, basis.rows
        members, horizon = group.members, group.settings.horizon
        self.layout = Layout({name: basis.sizes["rows"][name] for name in members})
        places = [
            self.layout.indices(name)[: basis.scales[name].size].reshape(horizon, -1)
            for name in members
        ]
        self._own = np.concatenate([place.ravel() for place in places])
        self.scale = self._spread(basis.scales.values(), 1.0)
        self.weight = self._spread((r.weight for r in self._rows.values()), 1.0) / self.scale**2
        self.firmness = self._spread((r.firmness for r in self._rows.values()), np.inf)
        self.firmness /= self.scale**2
        # Only a subsystem's own input limits can always be held.
        self._may_yield = self._spread((r.on_states for r in self._rows.values()), 1.0) > 0
        self._may_yield &= np.isinf(self.firmness)

        self.in_horizon: Mask = np.isin(np.arange(self.layout.size), self._own)
        self.couplings: list[tuple[slice, CouplingRows]] = []
        for name in members:
            start = self.layout[name].stop - sum(len(c.level) for c in basis.couplings[name])
            for kept in basis.couplings[name]:
                place = slice(start, start := start + len(kept.level))
                self.couplings.append((place, kept))
                self.weight[place] = kept.weight
                self.in_horizon[place][:horizon] = True

        sizes = [group.network.sizes[name] for name in members]
        self.states: Ints = np.hstack(
            [p[:, : s.states] for p, s in zip(places, sizes, strict=True)]
        )
        self.inputs: Ints = np.hstack(
            [p[:, s.states : s.states + s.inputs] for p, s in zip(places, sizes, strict=True)]
        )

        held = []
        for name in members:
            top, left = self.layout[name].start, group.of_states.size + group.of_inputs[name].start
            x, u = (signals.sum(axis=1) for signals in self._on_signals(name))
            held += [(top, group.of_states[name].start, x), (top, left, u)]
        shape = self.layout.size, group.of_states.size + group.of_inputs.size
        self._held = Product(sparse_from_blocks(held, shape))
        self.rates = Rates(group.of_inputs, self.inputs, np.zeros(group.of_inputs.size))
        self._take_limits(self._rows)

    def _spread(self, parts: Iterable[Floats | Mask], others: float) -> Floats:
        """A value for every row, from those of the members' own rows."""
        values = np.full(self.layout.size, others)
        values[self._own] = stack(part.ravel().astype(np.float64) for part in parts)
        return values

    def _on_signals(self, name: str) -> list[Floats]:
        """A member's own and tail rows on its states, and on its inputs: [row, time, signal]."""
        horizon, size = self._group.settings.horizon, self._group.network.sizes[name]
        matrix = np.vstack(list(self._rows[name].matrix * self._basis.scales[name][:, :, None]))
        x, u = np.hsplit(matrix, [horizon * size.states])
        own = np.concatenate([np.stack(np.hsplit(s, horizon), axis=1) for s in (x, u)], axis=2)
        if (tail := self._basis.tails.get(name)) is not None:
            own = np.pad(own, [(0, len(tail)), (0, tail.shape[1]), (0, 0)])
            own[len(matrix) :, horizon:] = tail
        return np.split(own, [size.states], axis=2)

    @cached_property
    def _ahead(self) -> scipy.sparse.csr_array:
        """The rows of the members' states, stacked by time to the end of the longest tail."""
        group, width = self._group, self._group.of_states.size
        paths = {name: self._on_signals(name)[0] for name in group.members}
        blocks = [
            (self.layout[name].start, time * width + group.of_states[name].start, path[:, time])
            for name, path in paths.items()
            for time in range(path.shape[1])
        ]
        steps = max(path.shape[1] for path in paths.values())
        return sparse_from_blocks(blocks, (self.layout.size, steps * width))

    def refresh_limits(self) -> None:
        group = self._group
        self._take_limits({i: Rows.of(group.objectives[i], group.settings) for i in self._rows})

    def _take_limits(self, rows: dict[str, Rows]) -> None:
        self._low = self._spread((part.low for part in rows.values()), -np.inf) * self.scale
        self._high = self._spread((part.high for part in rows.values()), np.inf) * self.scale
        for place, (coupling, _, _, level) in self.couplings:
            planned = slice(place.start, place.start + self._group.settings.horizon)
            self._low[planned] = (coupling.low - coupling.target) * level[0]
            self._high[planned] = (coupling.high - coupling.target) * level[0]
        rate = self._group.stacked("du_max")
        self.rates.most[:] = rate * self.scale[self.inputs[0]]
        self._reach = np.outer([-1, 1], rate) if np.isfinite(rate).any() else None
        bounded = np.isfinite(self._low) | np.isfinite(self._high)
        self.yielding = self._may_yield if (bounded & self._may_yield).any() else None

    def held(self, point: tuple[Floats, Floats] | None) -> Floats | float:
        """The rows of a trajectory that stays at the states and inputs `point`."""
        return 0.0 if point is None else self._held(*point)

    def origin(self, start: StepStart) -> tuple[Floats | float, tuple[Floats, Floats] | None]:
        """The rows of the trajectory that the cost is measured from, and its states and inputs."""
        group, reference = self._group, start.reference
        if not group.previewing:
            return self.held(reference), reference
        setpoint, steady = reference or (np.zeros(len(self.states.T)), np.zeros(len(self.inputs.T)))
        first = group.settings.delay + 1
        path = group.setpoints(start.step, first + self._ahead.shape[1] // len(setpoint))
        # An angle is planned on the turn of its present set-point, and goes on from there.
        if (angles := group.angles[group.states_in_measured]).any():
            path[:, angles] = np.unwrap(path[:, angles], axis=0)
        path = path[first:]
        rows = self.held((0 * setpoint, steady)) + self._ahead @ path.ravel()
        return rows, (path[: group.settings.horizon], steady)

    def write_bounds(
        self, start: StepStart, origin: Floats | float, low: Floats, high: Floats
    ) -> None:
        np.subtract(self._low, origin, low)
        np.subtract(self._high, origin, high)
        if self._group.previewing and self._group.settings.terminal == "zero":
            low[self.states[-1]] = high[self.states[-1]] = 0.0
        if self._reach is not None:
            first = self.inputs[0]
            previous = start.previous_input
            if start.reference is not None:
                previous = previous - start.reference[1]
            reachable = (previous + self._reach) * self.scale[first]
            low[first], high[first] = reachable.clip(low[first], high[first])

    def describe(self, row: int, above: bool) -> tuple[str, str]:
        """The subsystem of a row that may yield, and the name of the limit on that side of it."""
        name, side = self._group.members[self.layout.owner[row]], "max" if above else "min"
        for rows, kept in self.couplings:
            if rows.start <= row < rows.stop:
                return name, f"the {side} of the coupling {kept.coupling}"
        labels = self._rows[name].labels
        time, place = divmod(row - self.layout[name].start, len(labels))
        settings = self._group.settings
        if labels[place].startswith("x_polytope"):
            return name, f"face {labels[place].removeprefix('x_polytope')} of x_polytope"
        if settings.terminal == "zero" and time == settings.horizon - 1:
            return name, f"the terminal constraint on {name}.{labels[place]}"
        return name, f"x_{side} of {name}.{labels[place]}"
