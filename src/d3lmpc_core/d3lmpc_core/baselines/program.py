"""The oracle's quadratic program, for x+ = Ax + Bu + Ed + Fd+ with measured disturbances d."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse

from d3lmpc_core.baselines.stage_cost import CostToGo, StageCost, coupling_sums
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.schedule import narrowed


class Model(NamedTuple):
    a: Any
    b: Any
    e: Any
    f: Any


class Outset(NamedTuple):
    """What a plan starts from: the step of its first input, with that step's states."""

    step: int
    x: Floats
    last_input: Floats
    # A row for that step, and for each of the horizon.
    disturbances: Floats
    margins: Floats | None


class Program:
    """The unknowns are x_1..x_H, u_0..u_{H-1}, and the excess of each soft limit at each step.

    The last `relaxable` rows of `constraints` are those that limit states or couplings.
    """

    def __init__(self, group: Group, model: Model) -> None:
        self._group, self._model, self._cost = group, model, StageCost(group)
        horizon, (n, m), cost = group.settings.horizon, model.b.shape, self._cost
        self._to_go, final = None, cost.q_terminal
        if group.settings.has_tail:
            self._to_go = CostToGo(model.a.toarray(), model.b.toarray(), cost)
            final = final + sparse.coo_array(self._to_go.weight)

        couplings = group.network.couplings
        self._of_couplings = {
            key: np.tile([float(getattr(own, key)) for own in couplings], horizon)
            for key in ("low", "high", "soft", "target")
        }
        self._mixed_weights = np.tile([own.weight * (not own.kind) for own in couplings], horizon)
        soft = stack([self._of_couplings["soft"], np.tile(group.stacked("x_soft"), horizon)])
        if group.settings.terminal == "zero":
            soft[-n:] = np.inf
        bent = np.flatnonzero(np.isfinite(soft))
        hessian = sparse.block_diag(
            [cost.q] * (horizon - 1) + [final] + [cost.r] * horizon + [sparse.diags(soft[bent])]
        )

        now, before = sparse.identity(horizon), sparse.eye(horizon, k=-1)
        unknowns = sparse.identity(hessian.shape[0], format="csr")
        x, u = unknowns[: horizon * n], unknowns[horizon * n : horizon * (n + m)]
        excess = sparse.identity(len(soft), format="csc")[:, bent] @ unknowns[horizon * (n + m) :]
        self._on_x, on_u, self._on_d = (coupling_sums(group, kind, couplings) for kind in "xud")
        self._later = np.array([own.first_step for own in couplings], dtype=np.bool_)
        of_later, of_earlier = (
            self._on_x.multiply(own[:, None]) for own in (self._later, ~self._later)
        )
        self._sums = sparse.csr_array(
            (sparse.kron(now, of_later) + sparse.kron(before, of_earlier)) @ x
            + sparse.kron(now, on_u) @ u
        )
        self.hessian = hessian + self._sums.T @ sparse.diags(self._mixed_weights) @ self._sums

        def faces(key: str, signals: Any) -> tuple[Any, Floats]:
            polytopes = [getattr(group.objectives[name], key) for name in group.members]
            normals = sparse.block_diag([sparse.coo_array(p[:, :-1]) for p in polytopes])
            bounds = np.tile(stack(p[:, -1] for p in polytopes), horizon)
            return sparse.kron(now, normals) @ signals, np.array([bounds - np.inf, bounds])

        of_u, self._u_faces = faces("u_polytope", u)
        of_x, self._x_faces = faces("x_polytope", x)
        firm = [
            x - sparse.kron(before, model.a) @ x - sparse.kron(now, model.b) @ u,
            sparse.kron(now - before, sparse.identity(m)) @ u,
            u,
            of_u,
        ]
        relaxable = [of_x, sparse.vstack([self._sums, x]) - excess]
        self.constraints = sparse.vstack(firm + relaxable, format="csr")
        self.relaxable = sum(own.shape[0] for own in relaxable)

    def vectors(self, outset: Outset) -> tuple[Floats, Floats]:
        """The linear term, and the least and the greatest values of the constraints."""
        group, model, d = self._group, self._model, outset.disturbances
        horizon, first = group.settings.horizon, outset.step
        loads = (model.e @ d[:-1].T + model.f @ d[1:].T).T
        loads[0] += model.a @ outset.x
        # What each coupling's sum has beside the unknowns.
        known = (self._on_d @ d.T).T
        known = np.where(self._later, known[1:], known[:-1])
        known[0] += self._on_x @ outset.x * ~self._later

        ahead = horizon + (self._to_go.steps if self._to_go else 0)
        setpoints = group.setpoints(first + 1, ahead)
        rates = np.tile(np.outer([-1, 1], group.stacked("du_max"))[:, None], (horizon, 1))
        rates[:, 0] += outset.last_input
        inputs, states = group.box("u", first, horizon), group.box("x", first + 1, horizon)
        # Where a limit is out of the rate's reach, the limit wins.
        rates[:, 0] = rates[:, 0].clip(*inputs[:, 0])
        if outset.margins is not None:
            states = narrowed(states, outset.margins)
        if group.settings.terminal == "zero":
            states[:, -1] = setpoints[horizon - 1]
        sums = np.array([self._of_couplings[side] - known.ravel() for side in ("low", "high")])
        parts = np.array([loads, loads]), rates, inputs, self._u_faces, self._x_faces, sums, states
        linear = self._linear(first, setpoints, (model.e + model.f) @ d[-1])
        misses = known.ravel() - self._of_couplings["target"]
        linear += self._sums.T @ (self._mixed_weights * misses)
        return linear, np.hstack([own.reshape(2, -1) for own in parts])

    def _linear(self, first: int, setpoints: Floats, last_load: Floats) -> Floats:
        """`setpoints` are those of the horizon and of any steps that follow."""
        group, cost, horizon = self._group, self._cost, self._group.settings.horizon
        on_states = (cost.own_q @ setpoints[:horizon].T).T + cost.linear_x
        on_states[-1] = cost.own_q_terminal @ setpoints[horizon - 1] + cost.linear_x
        if self._to_go is not None:
            on_states[-1] += self._to_go.linear(setpoints[horizon:], last_load)
        on_states -= group.ahead("x_price", first + 1, horizon) / 2
        on_inputs = cost.linear_u - group.ahead("u_price", first, horizon) / 2
        linear = stack([on_states.ravel(), on_inputs.ravel()])
        return -np.pad(linear, (0, self.hessian.shape[0] - len(linear)))
