"""The row step of Algorithm 1, reduced to the members' parts of the trajectory z = Φ x."""

import numpy as np
import scipy.linalg
import scipy.sparse

from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.numerics.qp import QuadraticProgram
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import StepStart
from d3lmpc_core.solvers.rows import Rows

# A violation that changes by less than this share between two looks will stay.
_STALL_CHANGE = 0.01
# The share of its distance to the plan that a released limit moves in an iteration.
_FOLLOWING = 0.1


class RowProgram:
    """Minimises cost(z) + Σ penalty (z - target)² within the limits, member by member.

    z is the trajectory times `scale`. With diagonal weights and boxes the answer is a clip. Full
    weights, polytopes and rate limits make it a small quadratic program.
    """

    def __init__(self, group: Group, layout: Layout, scale: Floats, penalty: Floats) -> None:
        self._group, self._layout, self._scale, self._penalty = group, layout, scale, penalty
        horizon = group.settings.horizon
        places = [
            np.split(layout.indices(name), [horizon * group.network.sizes[name].states])
            for name in group.members
        ]
        # Where z holds the states and the inputs, with a row per step of the horizon.
        self.states, self.inputs = (
            np.hstack([place[kind].reshape(horizon, -1) for place in places]) for kind in (0, 1)
        )
        self.take_limits()

    def take_limits(self) -> None:
        group, layout = self._group, self._layout
        self._programs: dict[str, _Program] = {}
        self._projections: dict[str, _Program] = {}
        faces, costs, lows, highs, on_states, boxes = {}, [], [], [], [], []
        for name in group.members:
            objective, own = group.objectives[name], layout[name]
            rows = Rows.of(objective, group.settings, bool(np.isfinite(objective.du_max).any()))
            matrix = np.vstack(list(rows.matrix)) / self._scale[own]
            cost = (matrix.T * rows.weight.ravel()) @ matrix
            # Faces of unit length measure a violation in the units of z.
            length = np.linalg.norm(matrix, axis=1)
            length[length == 0] = 1.0
            faces[name] = matrix / length[:, None]
            costs.append((own.start, own.start, cost))
            lows.append(rows.low.ravel() / length)
            highs.append(rows.high.ravel() / length)
            on_states.append(rows.on_states.ravel())
            boxes.append(_box_rows(rows, group.network.sizes[name].states, len(objective.r)))
            if len(matrix) > len(cost):
                penalty, tolerance = np.diag(self._penalty[own]), group.settings.tolerance
                self._programs[name] = _Program(cost + penalty, faces[name], tolerance)
                self._projections[name] = _Program(penalty, faces[name], tolerance)

        self._of_faces = of_faces = Layout({name: len(own) for name, own in faces.items()})
        self._faces = sparse_from_blocks(
            [(of_faces[i].start, layout[i].start, own) for i, own in faces.items()],
            (of_faces.size, layout.size),
        )
        self._box = np.concatenate(boxes) + of_faces.starts[layout.owner]
        self._cost = sparse_from_blocks(costs, (layout.size, layout.size))
        self._curvature = self._cost.diagonal() + self._penalty
        self._limits = stack(lows), stack(highs)
        self._rate = group.stacked("du_max")
        self._soft = np.concatenate(on_states) & np.isfinite(self._limits).any(axis=0)
        self.released: Mask = np.zeros_like(self._soft)
        self.limits_states = bool(self._soft.any())

    def begin(self, start: StepStart) -> None:
        """Take this step's reference and bounds."""
        reference = np.zeros(self._layout.size)
        if start.reference is not None:
            reference[self.states], reference[self.inputs] = start.reference
        self._linear = self._cost @ (reference * self._scale)
        self._low, self._high = low, high = self._limits[0].copy(), self._limits[1].copy()
        first = self._box[self.inputs[0]]
        reachable = start.previous_input + np.outer([-1, 1], self._rate)
        low[first], high[first] = (reachable * self._scale[self.inputs[0]]).clip(
            low[first], high[first]
        )
        self._violation = np.zeros(len(low))
        self.released[:] = False

    def solve(self, target: Floats, running: Mask) -> Floats:
        linear = self._penalty * target + self._linear
        return self._minimise(linear, self._curvature, self._programs, running)

    def unexplained(self, achievable: Floats, z: Floats, running: Mask) -> Floats:
        """For each member, how far z is from the admissible point nearest to `achievable`.

        This is zero everywhere once ADMM has settled, even if the problem is infeasible.
        """
        nearest = self._minimise(
            self._penalty * achievable, self._penalty, self._projections, running
        )
        return np.maximum.reduceat(np.abs(nearest - z), self._layout.starts)

    def release_stalled(self, achievable: Floats, negligible: Floats) -> None:
        """Move each state limit that the plan has stopped approaching out to the plan.

        On an infeasible problem ADMM settles at the least gap to the limits, while their
        multipliers grow without end. `negligible` has an entry per member.
        """
        values = self._faces @ achievable
        earlier, violation = self._violation, values - values.clip(self._low, self._high)
        stalled = self._soft & (np.abs(violation - earlier) < _STALL_CHANGE * np.abs(violation))
        self._violation = violation
        stalled &= np.abs(violation) > negligible[self._of_faces.owner]
        self.released |= stalled
        self._high += violation.clip(min=0) * stalled
        self._low += violation.clip(max=0) * stalled

    def give_way(self, achievable: Floats) -> None:
        """Let the released limits follow the plan, as if held by a spring.

        Their multipliers stop growing, and go on pressing the plan towards the true limits.
        """
        rows = self.released
        values = (self._faces @ achievable)[rows]
        low, high = (
            (1 - _FOLLOWING) * bound[rows] + _FOLLOWING * values
            for bound in (self._low, self._high)
        )
        self._low[rows] = np.minimum(self._limits[0][rows], low)
        self._high[rows] = np.maximum(self._limits[1][rows], high)

    def _minimise(
        self, linear: Floats, curvature: Floats, programs: dict[str, "_Program"], running: Mask
    ) -> Floats:
        z: Floats = (linear / curvature).clip(self._low[self._box], self._high[self._box])
        for name, program in programs.items():
            if running[self._group.index[name]]:
                own, faces = self._layout[name], self._of_faces[name]
                solution = program.solve(linear[own], self._low[faces], self._high[faces])
                z[own] = z[own] if solution is None else solution
        return z


def _box_rows(rows: Rows, states: int, inputs: int) -> Ints:
    """For each entry of a subsystem's trajectory, the row that is this entry itself."""
    numbers = np.arange(rows.low.size).reshape(rows.low.shape)
    return np.concatenate([numbers[:, :states], numbers[:, states : states + inputs]], axis=None)


class _Program:
    """Minimises z'Hz / 2 - linear'z with low <= faces @ z <= high, at any scale of z."""

    def __init__(self, hessian: Floats, faces: Floats, tolerance: float) -> None:
        self._inverse, self._faces = scipy.linalg.inv(hessian), faces
        accuracy, open_end = max(tolerance / 100, 1e-13), np.full(len(faces), np.inf)
        self._program = QuadraticProgram(
            scipy.sparse.csc_array(hessian),
            faces,
            -open_end,
            open_end,
            eps_abs=accuracy,
            eps_rel=accuracy,
            max_iter=4000,
            check_termination=5,
            # By default the interval may follow the clock, and the result with it.
            adaptive_rho_interval=50,
        )

    def solve(self, linear: Floats, low: Floats, high: Floats) -> Floats | None:
        unlimited: Floats = self._inverse @ linear
        values = self._faces @ unlimited
        nearest = values.clip(low, high)
        size = max(np.abs(values).max(), np.abs(nearest).max())
        if (nearest == values).all() or not np.isfinite(size):
            return unlimited
        solution = self._program.solve(-linear / size, low / size, high / size)
        return None if solution is None else solution * size
