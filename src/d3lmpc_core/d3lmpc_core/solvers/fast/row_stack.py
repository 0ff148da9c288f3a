"""The rows of a whole group, stacked, with their bounds at the present step."""

from functools import cached_property

import numpy as np
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, sparse_from_blocks
from d3lmpc_core.numerics.kernels import Product
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.schedule import narrowed
from d3lmpc_core.solvers.contract import StepStart
from d3lmpc_core.solvers.fast.basis import Basis
from d3lmpc_core.solvers.fast.further_rows import CouplingRows
from d3lmpc_core.solvers.fast.row_set import RowSet, own_rows, rate_rows
from d3lmpc_core.solvers.fast.terminal.rows import OWN_SHARE
from d3lmpc_core.solvers.rows import MOVE, Rows

# Every row counts for this little in the size of the signals, or its rounding would keep a plant
# at rest iterating.
_LEAST_SIZE = 1e-9
_FIELDS = ("weight", "price", "low", "high", "penalty", "reach", "movable", "relaxable")


class RowStack:
    """Holds the arrays of native/iteration.h that have an entry for each row.

    Its `weight`, `price`, `low` and `high` may be changed from one step to the next.
    """

    def __init__(self, group: Group, basis: Basis) -> None:
        self._group, self._basis = group, basis
        members, horizon = group.members, group.settings.horizon
        self._objectives: dict[str, Objective] = {}
        self._rows: dict[str, Rows] = {}
        self._sets = {name: self._sets_of(name) for name in members}
        self.shared = Layout({name: basis.sizes["rows"][name] for name in members})
        self.layout = Layout({name: sum(map(len, own)) for name, own in self._sets.items()})
        size = self.layout.size
        self.weight, self.price, self.low, self.high, self.penalty = np.zeros((5, size))
        self.reach, self.per_reach, self.per_span, self.in_cost_units = np.zeros((4, size))
        self._target, self._per_limited_span, self.origin, self.held = np.zeros((4, size))
        self.fixed, self.w, self.force, self.excess = np.zeros((4, size))
        self.relaxable, self.movable = np.zeros((2, size), dtype=np.bool_)
        for name in members:
            self._write(name)
        self.origin[:] = self._target

        states, inputs, sums, held, moves = [], [], [], [], []
        self.couplings: list[tuple[slice, CouplingRows]] = []
        for name in members:
            own, n, top = basis.members[name], group.network.sizes[name], self.layout[name].start
            places = top + np.arange(horizon * len(own.effect.reach)).reshape(horizon, -1)
            states.append(places[:, : n.states])
            inputs.append(places[:, n.states : n.states + n.inputs])
            moves.append(places[0, [label.startswith(MOVE) for label in self._rows[name].labels]])
            kept = {id(coupling.rows): coupling for coupling in own.couplings}
            for rows, place in self._places(name):
                if rows.sums is not None:
                    sums.append((place.start, top, rows.sums))
                if id(rows) in kept:
                    self.couplings.append((place, kept[id(rows)]))
            x, u = (signals.sum(axis=1) for signals in self._on_signals(name))
            left = group.of_states.size + group.of_inputs[name].start
            held += [(top, group.of_states[name].start, x), (top, left, u)]
        self.states: Ints = np.hstack(states)
        self.inputs: Ints = np.hstack(inputs)
        self._first_moves: Ints = np.concatenate(moves)
        self._no_states = np.zeros(group.of_states.size)
        self.sums = sparse_from_blocks(sums, (size, size))
        signals = group.of_states.size + group.of_inputs.size
        self._held = Product(sparse_from_blocks(held, (size, signals)))
        self._take_objectives()
        self.box_without_margins: Floats | None = None

        self._of_metrics = Layout(
            {name: sum(map(len, own)) ** 2 for name, own in self._sets.items()}
        )
        self.metrics = np.zeros(self._of_metrics.size)

    def _sets_of(self, name: str) -> list[RowSet]:
        """The shared rows come first."""
        settings, own = self._group.settings, self._basis.members[name]
        self._objectives[name] = objective = self._group.objectives[name]
        rows, terminal = Rows.of(objective, settings), self._basis.terminal
        self._rows[name] = rows
        sets = [own_rows(name, rows, own.effect, settings), *own.further]
        if terminal:
            sets += terminal.rows[name]
        if np.isfinite(objective.du_max).any():
            sets.append(rate_rows(name, objective, own.effect.reach, settings.horizon))
        return sets

    def _places(self, name: str) -> list[tuple[RowSet, slice]]:
        end = self.layout[name].start
        return [(rows, slice(end, end := end + len(rows))) for rows in self._sets[name]]

    def _write(self, name: str) -> None:
        for rows, place in self._places(name):
            for key in _FIELDS:
                getattr(self, key)[place] = getattr(rows, key)
            self._target[place], self.per_reach[place] = rows.target, 1 / rows.reach
            # The scenario's limits set the accuracy, however near a schedule brings them.
            span = np.minimum(np.subtract(rows.high, rows.low), rows.recorded)
            self._per_limited_span[place] = 1 / np.where(span > 0, span, np.inf)
            limited = np.isfinite(rows.low) | np.isfinite(rows.high)
            self.per_span[place] = self._per_limited_span[place] * limited
            counted = np.sqrt(rows.weight) * rows.in_horizon
            self.in_cost_units[place] = np.maximum(counted, _LEAST_SIZE / rows.reach)

    def _take_objectives(self) -> None:
        group = self._group
        self.price[self.states], self.price[self.inputs] = map(
            group.stacked, ("x_price", "u_price")
        )
        rate = group.stacked("du_max")
        self._rates = np.outer([-1, 1], rate) if np.isfinite(rate).any() else None
        self._limit_inputs(np.array([[group.stacked("u_min")], [group.stacked("u_max")]]))

    def _limit_inputs(self, box: Floats) -> None:
        """`box` is indexed [side, time, input]."""
        if held := list(self._basis.held):
            box[:, :, held] = self._group.first_inputs().clip(*box)[:, held]
        self.low[self.inputs], self.high[self.inputs] = box
        self._input_box = box[0, 0], box[1, 0]

    def _take_schedule(self, start: StepStart) -> None:
        group, horizon = self._group, len(self.states)
        first = start.step + group.settings.delay
        if "x_price" in group.scheduled:
            self.price[self.states] = group.ahead("x_price", first + 1, horizon)
        if "u_price" in group.scheduled:
            self.price[self.inputs] = group.ahead("u_price", first, horizon, acting=True)
        if group.schedules_box("u"):
            self._limit_inputs(group.box("u", first, horizon, acting=True))
        if group.schedules_box("x") or start.margins is not None:
            # Under a terminal constraint, the last step has no other limits.
            steps = horizon - (group.settings.terminal == "zero")
            box, rows = group.box("x", first + 1, horizon), self.states[:steps]
            if start.margins is not None:
                self.box_without_margins, box = box, narrowed(box, start.margins)
                self.box_without_margins[0, steps:] = np.inf
            self.low[rows], self.high[rows] = box[:, :steps]
            self.per_span[rows] = self._per_limited_span[rows] * np.isfinite(box[:, :steps]).any(
                axis=0
            )

    def refresh_limits(self) -> bool:
        """Take the limits anew from the objectives. False if that takes other rows than these."""
        for name, earlier in self._objectives.items():
            if (objective := self._group.objectives[name]) is not earlier:
                if (np.isfinite(objective.du_max) != np.isfinite(earlier.du_max)).any():
                    return False
                self._sets[name] = self._sets_of(name)
                self._write(name)
        self._take_objectives()
        return True

    def write_metric(self, name: str, loads: Floats) -> None:
        """`loads` are those of the members' and their partners' columns."""
        claims, terminal = self._basis.claims[name], self._basis.terminal
        size, shared = sum(map(len, self._sets[name])), len(claims.rows)
        metric = self.metrics[self._of_metrics[name]].reshape(size, size)
        metric[:] = 0.0
        metric[:shared, :shared] = claims.metric(loads)
        if terminal:
            copies = slice(shared, shared + len(terminal.metrics[name]))
            metric /= OWN_SHARE
            metric[copies, copies] = terminal.metrics[name] * loads[claims.columns].max()
        if size > shared:
            mix, top = np.eye(size), self.layout[name].start
            for rows, place in self._places(name):
                if rows.sums is not None:
                    mix[place.start - top : place.stop - top, : rows.sums.shape[1]] += rows.sums
            metric[:] = mix @ metric @ mix.T

    def _on_signals(self, name: str) -> list[Floats]:
        """A member's own and tail rows on its states, and on its inputs: [row, time, signal]."""
        horizon, size = self._group.settings.horizon, self._group.network.sizes[name]
        matrix = np.vstack(list(self._rows[name].matrix))
        x, u = np.hsplit(matrix, [horizon * size.states])
        own = np.concatenate([np.stack(np.hsplit(s, horizon), axis=1) for s in (x, u)], axis=2)
        if (tail := self._basis.members[name].tail) is not None:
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

    def begin(self, start: StepStart) -> None:
        """Write this step's `held`, `origin` and bounds.

        `held` are the rows of a plant that stays at the operating point, and `origin` those that
        cost nothing.
        """
        group = self._group
        if start.base is not None:
            self.held[:] = self._held(*start.base)
        if group.scheduled or start.margins is not None:
            self._take_schedule(start)
        if group.previewing:
            np.add(self._previewed(start), self._target, self.origin)
            if group.settings.terminal == "zero":
                final = self.states[-1]
                self.low[final] = self.high[final] = self.origin[final]
        elif start.reference is not None:
            np.add(self._held(*start.reference), self._target, self.origin)
        else:
            self.origin[:] = self._target
        if self._rates is not None:
            first = self.inputs[0]
            self.low[first], self.high[first] = (start.previous_input + self._rates).clip(
                *self._input_box
            )
        if len(self._first_moves):
            last = self._held(self._no_states, start.previous_input)
            self.origin[self._first_moves] = last[self._first_moves]
        if start.under_way is not None:
            decided = ~np.isnan(start.under_way)
            rows = self.inputs[: len(decided)][decided]
            self.low[rows] = self.high[rows] = start.under_way[decided]

    def _previewed(self, start: StepStart) -> Floats:
        group, states = self._group, len(self.states.T)
        steady = np.zeros(len(self.inputs.T)) if start.reference is None else start.reference[1]
        first = group.settings.delay + 1
        path = group.setpoints(start.step, first + self._ahead.shape[1] // states)
        # An angle is planned on the turn of its present set-point, and goes on from there.
        if (angles := group.angles[group.states_in_measured]).any():
            path[:, angles] = np.unwrap(path[:, angles], axis=0)
        rows: Floats = self._held(np.zeros(states), steady) + self._ahead @ path[first:].ravel()
        return rows

    def describe(self, row: int, above: bool) -> tuple[str, str]:
        """The subsystem of a row, and the name of the limit on that side of it."""
        name = self._group.members[self.layout.owner[row]]
        rows, place = next(own for own in self._places(name) if row < own[1].stop)
        return name, rows.names[(row - place.start) % len(rows.names)][above]
