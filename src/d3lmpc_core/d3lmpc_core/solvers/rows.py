"""A subsystem's cost and limits as rows: linear functions of its part of a trajectory.

Each row has a weight and an interval of its own. A full weight matrix, a polytope's face, and
an input's move or rate are just further rows.
"""

from dataclasses import dataclass

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask, matrix_root
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings

MOVE = "u_move"


@dataclass(frozen=True, eq=False)
class Rows:
    """The cost is the sum of weight (matrix τ)², with low <= matrix τ <= high.

    Arrays are indexed [time, row]. At each time the rows start with the states, then the inputs.
    """

    matrix: Floats
    weight: Floats
    low: Floats
    high: Floats
    # The weight on a row's squared excess over its limits: infinite, unless they are soft.
    penalty: Floats
    # Rows on states, whose limits may be impossible to hold, and the names of all rows.
    on_states: Mask
    labels: list[str]

    @classmethod
    def of(cls, objective: Objective, settings: Settings, with_rates: bool = False) -> "Rows":
        horizon, n, m = settings.horizon, len(objective.q), len(objective.r)
        trajectory = np.eye(horizon * (n + m))
        x = trajectory[: horizon * n].reshape(horizon, n, len(trajectory))
        u = trajectory[horizon * n :].reshape(horizon, m, len(trajectory))
        q = np.array([objective.q] * (horizon - 1) + [objective.q_terminal])
        r = np.array([objective.r] * horizon)
        x_min, x_max = (
            np.tile(objective.x_min, (horizon, 1)),
            np.tile(objective.x_max, (horizon, 1)),
        )
        soft = np.tile(objective.x_soft, (horizon, 1))
        if settings.terminal == "zero":
            x_min[-1] = x_max[-1] = objective.setpoint
            soft[-1] = np.inf

        # Each part is a name, then matrix, weight, low and high.
        parts: list[tuple[str, Floats, Floats | float, Floats | float, Floats | float]] = [
            ("x", x, _diagonal(q), x_min, x_max),
            ("u", u, _diagonal(r), objective.u_min, objective.u_max),
        ]
        for kind, signals, weights, faces in (
            ("x", x, q, objective.x_polytope),
            ("u", u, r, objective.u_polytope),
        ):
            if not _is_diagonal(weights):
                roots = np.array([matrix_root(weight) for weight in weights])
                parts.append((f"{kind}_cost", roots @ signals, 1.0, -np.inf, np.inf))
            parts.append((f"{kind}_polytope", faces[:, :-1] @ signals, 0.0, -np.inf, faces[:, -1]))
        if settings.move_suppression:
            # The first move is from a known input, which is that row's origin.
            moves = matrix_root(objective.r) @ np.diff(u, axis=0, prepend=0.0)
            parts.append((MOVE, moves, settings.move_suppression, -np.inf, np.inf))
        if with_rates:
            # The first input's rate is measured from a known input, so it narrows its box instead.
            changes = np.diff(u, axis=0, prepend=u[:1])
            parts.append(("du", changes, 0.0, -objective.du_max, objective.du_max))

        labels = [f"{part[0]}{k}" for part in parts for k in range(part[1].shape[1])]
        weight, low, high, penalty = np.full((4, horizon, len(labels)), np.inf)
        penalty[:, :n], end = soft, 0
        for _, matrix, *values in parts:
            own = np.s_[:, end : end + matrix.shape[1]]
            end += matrix.shape[1]
            weight[own], low[own], high[own] = values
        return cls(
            matrix=np.concatenate([part[1] for part in parts], axis=1),
            weight=weight,
            low=low,
            high=high,
            penalty=penalty,
            on_states=np.tile([label.startswith("x") for label in labels], (horizon, 1)),
            labels=labels,
        )


def _is_diagonal(weights: Floats) -> bool:
    return bool(np.count_nonzero(weights) == np.count_nonzero(weights.diagonal(0, 1, 2)))


def _diagonal(weights: Floats) -> Floats | float:
    return np.diagonal(weights, axis1=1, axis2=2) if _is_diagonal(weights) else 0.0
