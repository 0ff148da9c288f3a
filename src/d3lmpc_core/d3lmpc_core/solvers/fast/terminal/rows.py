"""The terminal set as rows for the iteration.

Each subsystem holds a gauge η in [0, 1] and a copy of the final states that its faces involve. It
projects both onto the cone "faces @ x_H <= η". Under `set_and_cost` it also pays its share of the
weight on η², and further rows make the subsystems' gauges agree.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Layout, assemble, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation
from d3lmpc_core.solvers.fast.terminal.faces import Faces

# The joint scale of all copies of one state. More would slow all other rows down.
_STRENGTH = 2.5
# A gauge that costs nothing is scaled well above the states, so that projecting hardly moves it.
_FREE_GAUGE_SCALE = 8.0


@dataclass(frozen=True, eq=False)
class TerminalRows:
    """The members' rows are `forward @ s`, where each subsystem's s is its scaled (x_H, η)."""

    forward: scipy.sparse.csr_array
    backward: scipy.sparse.csr_array
    # For the members' entries of s, a bound of G'G from above, where G holds everyone's rows.
    stiffness: Floats
    weight: Floats
    low: Floats
    high: Floats
    # For each member, its faces as cone @ copy <= 0. The copy is its first rows.
    cones: list[Floats]
    sizes: dict[str, dict[str, int]]
    figures: dict[str, Floats]


def terminal_rows(
    group: Group, faces: Mapping[str, Faces], scales: Mapping[str, Floats]
) -> Preparation[TerminalRows]:
    """Two exchanges: the units of s, then the rows. `scales` are those of the rows of x_H."""
    network, with_gauge = group.network, group.settings.terminal == "set_and_cost"
    units = {}
    for name, own in faces.items():
        radius = 1 / np.abs(own.normals[:, own.support[name]] / scales[name]).max()
        # Like every row, η is scaled by the root of its weight.
        weighted = np.sqrt(own.weight_factor * own.stage_cost)
        root = weighted if with_gauge else _FREE_GAUGE_SCALE * radius
        units[name] = {"unit": np.append(scales[name], root)}
    heard = yield Exchange(units)

    blocks, columns, cones = {}, [], []
    for name, own in faces.items():
        near = network.incoming(name, group.settings.locality + 1)
        blocks[name], bounds, cone = _rows(
            name, own, {j: heard[j]["unit"] for j in near}, with_gauge
        )
        columns.append(bounds)
        cones.append(cone)
    heard = yield Exchange(blocks)

    widths = {j: network.sizes[j].states + 1 for j in group.iterating}
    heights = {i: len(heard[i][i]) for i in group.iterating}
    sizes = {"final": dict(widths), "faces": heights}
    widths |= {j: block.shape[1] for i in group.iterating for j, block in heard[i].items()}
    every = assemble({i: heard[i] for i in group.iterating}, Layout(heights), Layout(widths))
    backward = every[:, : sum(widths[name] for name in group.members)].T.tocsr()
    own_rows = sum(heights[name] for name in group.members)
    weight, low, high = np.hstack(columns)
    figures = {
        "terminal_faces": [len(own.normals) for own in faces.values()],
        "terminal_contraction": [own.contraction for own in faces.values()],
    }
    if with_gauge:
        figures["terminal_weight"] = [own.weight_factor for own in faces.values()]
    return TerminalRows(
        forward=every[:own_rows, : sum(sizes["final"].values())],
        backward=backward,
        stiffness=np.asarray(abs(backward @ every).sum(axis=1)).ravel(),
        weight=weight,
        low=low,
        high=high,
        cones=cones,
        sizes=sizes,
        figures={key: np.array(values, dtype=np.float64) for key, values in figures.items()},
    )


def _rows(
    name: str, faces: Faces, units: Mapping[str, Floats], with_gauge: bool
) -> tuple[Payload, Floats, Floats]:
    """One subsystem's rows by block; their weight, low and high; and its cone."""
    layout = Layout({j: len(unit) for j, unit in units.items()})
    unit, picks = stack(units.values()), np.eye(layout.size)
    gauges, own = [layout[j].stop - 1 for j in units], layout[name].stop - 1
    copied = [*np.setdiff1d(np.arange(layout.size), gauges), own]
    share = _STRENGTH / np.sqrt(len(units))
    cone = np.column_stack([faces.normals, -np.ones(len(faces.normals))]) / unit[copied]

    rows = [*share * picks[copied], picks[own]]
    bounds = [[0.0, -np.inf, np.inf]] * len(copied) + [[float(with_gauge), 0.0, unit[own]]]
    for other in (other for other in gauges if other != own and with_gauge):
        size = min(unit[own], unit[other]) / np.sqrt(len(units))
        rows.append((picks[own] / unit[own] - picks[other] / unit[other]) * size)
        bounds.append([0.0, 0.0, 0.0])
    blocks = {j: np.array(rows)[:, layout[j]] for j in units}
    return blocks, np.array(bounds).T, cone / np.linalg.norm(cone, axis=1, keepdims=True)
