"""The part of its objective that a subsystem tells its neighbours."""

from collections.abc import Mapping
from typing import NamedTuple

from d3lmpc_core.numerics.arrays import Floats, matrix_root
from d3lmpc_core.problem.objective import Objective


class CostRoots(NamedTuple):
    """Square roots of one subsystem's weights."""

    q: Floats
    r: Floats
    q_terminal: Floats

    @classmethod
    def of(cls, q: Floats, r: Floats, q_terminal: Floats) -> "CostRoots":
        return cls(matrix_root(q), matrix_root(r), matrix_root(q_terminal))


def cost_roots(objectives: Mapping[str, Objective]) -> dict[str, CostRoots]:
    return {name: CostRoots.of(own.q, own.r, own.q_terminal) for name, own in objectives.items()}
