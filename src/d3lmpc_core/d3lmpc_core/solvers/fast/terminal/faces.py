"""Each subsystem's faces of the terminal set, and the LP that certifies them.

The set holds the x for which Φ[k] x meets the limits, shrunk by γ^k, at every k. The law behind Φ
has memory, so without that margin one step would overshoot the set slightly.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Layout
from d3lmpc_core.problem.capabilities import require_terminal_set
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.solvers.contract import Exchange, Preparation
from d3lmpc_core.solvers.fast.terminal.law import long_response

# γ = decay ** exponent, for each exponent in turn until the faces are certified. The gauge
# wants a wide margin: its weight, and with it the iterations, grow as 1 / (1 - γ²).
_MARGINS = {"set": (0.1, 0.25, 0.5, 0.75), "set_and_cost": (0.75, 0.5, 0.25)}
# A state without a limit is boxed at so many times what the limits allow it on its own.
_BOX_ROOM = 4.0
_SLACK = 1e-9
# The gauge's weight has this factor to spare for subsystems whose faces contract less.
_WEIGHT_TO_SPARE = 3.0


@dataclass(frozen=True, eq=False)
class Faces:
    """normals @ x <= 1, for x stacked over `support`."""

    support: Layout
    normals: Floats
    # Under u = Φu[0] x, one step from anywhere in the set ends within so much of these faces.
    contraction: float
    # The most that this subsystem adds to the cost in such a step.
    stage_cost: float

    @property
    def weight_factor(self) -> float:
        """Its share of the weight on the squared gauge, in units of `stage_cost`."""
        return _WEIGHT_TO_SPARE / (1 - min(self.contraction, 0.999) ** 2)


def learn_faces(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots]
) -> Preparation[dict[str, Faces]]:
    """Three exchanges: the long responses, the boxes, and what the certificates need of both."""
    network, locality = group.network, group.settings.locality
    columns: dict[str, Payload] = {}
    for name in group.members:
        require_terminal_set(name, group.objectives[name], network.sizes[name], group.settings)
        response = long_response(network, name, recordings, costs, locality)
        columns[name] = response.parts | {"_decay": np.array([response.decay])}
        yield None
    responses = yield Exchange(columns)

    support = {name: network.incoming(name, locality + 1) for name in group.members}
    own_boxes = {i: _box(i, group.objectives[i], responses[i][i]) for i in group.members}
    boxes = yield Exchange({name: {"box": box} for name, box in own_boxes.items()})
    # Each row of Φx[1] travels with the boxes of the states that it acts on.
    steps = yield Exchange(
        {
            i: {
                j: np.vstack([boxes[j]["box"], responses[j][i][1, : network.sizes[i].states]])
                for j in support[i]
            }
            for i in group.members
        }
    )

    faces = {}
    for name, near in support.items():
        far = {k: block[:2] for j in near for k, block in steps[j].items()}
        order = near + sorted(far.keys() - set(near))
        rows, wide = network.layout("states", near), Layout({k: far[k].shape[1] for k in order})
        step = np.zeros((rows.size, wide.size))
        for j in near:
            for k, block in steps[j].items():
                step[rows[j], wide[k]] = block[2:]
        decay = max(0.3, *(float(responses[j]["_decay"][0]) for j in near))
        faces[name] = _certified_faces(
            group.objectives[name],
            np.concatenate([responses[j][name] for j in near], axis=2),
            [decay**exponent for exponent in _MARGINS[group.settings.terminal]],
            step,
            np.hstack([far[k] for k in order]),
            rows,
            own_boxes[name],
        )
        yield None
    return faces


def _box(name: str, objective: Objective, own_response: Floats) -> Floats:
    """Finite lower and upper bounds of the subsystem's states within the set."""
    normals, bounds = objective.finite_limits()
    demand = np.abs(normals @ own_response / bounds[:, None]).max(axis=(0, 1))
    box = np.array([objective.x_min, objective.x_max])
    free = ~np.isfinite(box)
    unbounded = free.any(axis=0) & (demand < 1e-9 * demand.max() + 1e-300)
    if unbounded.any():
        k = np.argmax(unbounded)
        raise InputError(f"the terminal set is unbounded in {name}.x{k}; give it x_min and x_max")
    room = _BOX_ROOM / np.where(demand > 0, demand, 1.0)
    return np.where(free, np.outer([-1, 1], room), box)


def _certified_faces(
    objective: Objective,
    response: Floats,
    margins: list[float],
    step: Floats,
    boxes: Floats,
    support: Layout,
    own_box: Floats,
) -> Faces:
    """The LPs know only these faces and the boxes, which contain the set: their bounds hold."""
    normals, bounds = objective.finite_limits(own_box)
    family = normals @ response / bounds[:, None]
    near_boxes, n = boxes[:, : support.size], len(objective.q)
    attempts = []
    for margin in margins:
        kept = _needed_faces(family, margin, near_boxes, always=2 * n)
        padded = np.pad(kept, ((0, 0), (0, step.shape[1] - support.size)))
        attempts.append((max(_largest(face @ step, padded, boxes) for face in kept), kept))
        if attempts[-1][0] < np.sqrt(margin):
            break
    contraction, kept = min(attempts, key=lambda attempt: attempt[0])

    largest = [max(_largest(s * row, kept, near_boxes) for s in (1, -1)) for row in response[0]]
    x, u = np.split(np.array(largest), [n])
    on_states = np.abs(objective.q_terminal) + np.abs(objective.q - objective.q_terminal)
    stage_cost = x @ on_states @ x + u @ np.abs(objective.r) @ u
    return Faces(support, kept, contraction, float(stage_cost))


def _needed_faces(family: Floats, margin: float, boxes: Floats, always: int) -> Floats:
    """Add the faces of k = 0, 1, ... until none is new, then drop those that others imply."""
    kept = family[0, :always]
    for k, faces in enumerate(family):
        new = [face for face in faces / margin**k if _cuts(face, kept, boxes)]
        if k and not new:
            break
        kept = np.vstack([kept, *new])
    for row in range(len(kept) - 1, always - 1, -1):
        others = np.delete(kept, row, axis=0)
        if not _cuts(kept[row], others, boxes):
            kept = others
    return kept


def _cuts(face: Floats, faces: Floats, boxes: Floats) -> bool:
    within_boxes = (face * boxes).max(axis=0).sum() <= 1 + _SLACK
    return not within_boxes and _largest(face, faces, boxes) > 1 + _SLACK


def _largest(direction: Floats, faces: Floats, boxes: Floats) -> float:
    size = np.abs(boxes).max(axis=0)
    # Slow to import, and only a terminal set needs it.
    from scipy.optimize import linprog

    result = linprog(-direction * size, faces * size, np.ones(len(faces)), bounds=(boxes / size).T)
    return float(-result.fun) if result.success else np.inf
