"""The one shape of every cost and limit that the iteration knows, and a subsystem's own rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.tuning import TUNING
from d3lmpc_core.solvers.rows import Rows


@dataclass(frozen=True, eq=False)
class RowSet:
    """Each row is a sum of signals at some steps of a plan. With the value z it costs

        weight (z - reference - target)² + price z + penalty (its excess over low and high)²,

    where the reference is the same sum of the set-points. Each field is a number, or has an entry
    for each row.
    """

    # How far a change of the plan that costs one unit can move the row. See `Effect`.
    reach: Floats
    # The limits of a row that no input is known to move are only watched.
    movable: Mask | bool = True
    weight: Floats | float = 0.0
    price: Floats | float = 0.0
    target: Floats | float = 0.0
    low: Floats | float = -np.inf
    high: Floats | float = np.inf
    # About the range that the row covered in the data. It sets the accuracy of a limit that has no
    # near counterpart on the other side.
    recorded: Floats | float = np.inf
    # Infinite for a hard limit.
    penalty: Floats | float = np.inf
    # Where limits contradict each other, those on a subsystem's own inputs are kept.
    relaxable: Mask | bool = True
    # A row of the tail sums up many steps, so it says nothing of the size of the signals.
    in_horizon: Mask | bool = True
    # What `low` and `high` are called in a warning. The names repeat if there are more rows.
    names: Sequence[tuple[str, str]] = ()
    # For rows that partners need not hear of: their factors on the subsystem's earlier rows.
    sums: Floats | None = None

    def __len__(self) -> int:
        return len(self.reach)


class Effect(NamedTuple):
    """What the inputs can do to some signals: the `reach` of each, and when each is `movable`."""

    reach: Floats
    movable: Mask
    # See `RowSet`.
    recorded: Floats

    @classmethod
    def of(
        cls, free: Floats, variances: Floats, weight: Floats | float, recorded: Floats
    ) -> "Effect":
        """From the signals' values in the free responses [time, signal, response].

        The reach is the largest of any time, so a step that inputs hardly move yet does not count
        for more. An effect that may be an error of the fit is none: to meet a limit by it would
        take enormous inputs, in a direction that chance has chosen.
        """
        sizes = np.linalg.norm(free, axis=2)
        unreached = 1 / np.sqrt(np.where(np.greater(weight, 0), weight, 1.0))
        reach = np.where(sizes.any(axis=0), sizes.max(axis=0), unreached)
        uncertainty = np.maximum(
            TUNING.standard_errors * np.sqrt(variances), TUNING.least_effect * reach
        )
        movable = sizes > uncertainty * (variances > 0)
        # However little is known of a signal, the plan acts on what it has learned best.
        movable |= (sizes >= TUNING.sure_effect * reach) & (sizes > 0)
        return cls(reach, movable, recorded)


def own_rows(name: str, rows: Rows, effect: Effect, settings: Settings) -> RowSet:
    """A subsystem's states, inputs, full weights and polytopes, stacked by time."""
    names = [_limit_names(name, label) for label in rows.labels]
    if settings.terminal == "zero":
        final = [
            (f"the terminal constraint on {name}.{label}",) * 2 if _is_state(label) else own
            for label, own in zip(rows.labels, names, strict=True)
        ]
        names = names * (settings.horizon - 1) + final
    return RowSet(
        reach=np.tile(effect.reach, settings.horizon),
        movable=effect.movable.ravel(),
        weight=rows.weight.ravel(),
        low=rows.low.ravel(),
        high=rows.high.ravel(),
        recorded=np.where(rows.on_states, effect.recorded, np.inf).ravel(),
        penalty=rows.penalty.ravel(),
        relaxable=rows.on_states.ravel(),
        names=names,
    )


def rate_rows(name: str, objective: Objective, reach: Floats, horizon: int) -> RowSet:
    """The changes of the inputs that have a `du_max`. `reach` is that of one step's own rows.

    The first input's change is from a known input, so it narrows that input's limits instead.
    """
    rated = np.flatnonzero(np.isfinite(objective.du_max))
    inputs = len(objective.q) + rated
    most, changes = np.tile(objective.du_max[rated], horizon - 1), np.diff(np.eye(horizon), axis=0)
    return RowSet(
        reach=np.tile(reach[inputs], horizon - 1),
        low=-most,
        high=most,
        relaxable=False,
        names=[(f"du_max of {name}.u{k}",) * 2 for k in rated],
        sums=np.asarray(np.kron(changes, np.eye(len(reach))[inputs]), dtype=np.float64),
    )


def _is_state(label: str) -> bool:
    return label[0] == "x" and label[1:].isdigit()


def _limit_names(name: str, label: str) -> tuple[str, str]:
    kind, is_face, number = label.partition("_polytope")
    if is_face:
        return (f"face {number} of {kind}_polytope",) * 2
    return f"{label[0]}_min of {name}.{label}", f"{label[0]}_max of {name}.{label}"
