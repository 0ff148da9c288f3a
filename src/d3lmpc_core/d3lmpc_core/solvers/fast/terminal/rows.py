"""The terminal set inside the iteration.

Each subsystem holds a gauge η in [0, 1] and a copy of the final states that its faces involve. It
projects both onto the cone "faces @ x_H <= η". Under `set_and_cost` it also pays its share of the
weight on η², and further rows make the subsystems' gauges agree.
"""

from collections.abc import Generator, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from scipy.optimize import nnls

from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, assemble, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Board, Exchange, Preparation
from d3lmpc_core.solvers.fast.row_step import RowStep
from d3lmpc_core.solvers.fast.terminal.faces import Faces
from d3lmpc_core.solvers.stopping import Stopping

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
    findings: dict[str, Floats]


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
        blocks[name], figures, cone = _rows(
            name, own, {j: heard[j]["unit"] for j in near}, with_gauge
        )
        columns.append(figures)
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
    findings = {
        "terminal_faces": [len(own.normals) for own in faces.values()],
        "terminal_contraction": [own.contraction for own in faces.values()],
    }
    if with_gauge:
        findings["terminal_weight"] = [own.weight_factor for own in faces.values()]
    return TerminalRows(
        forward=every[:own_rows, : sum(sizes["final"].values())],
        backward=backward,
        stiffness=np.asarray(abs(backward @ every).sum(axis=1)).ravel(),
        weight=weight,
        low=low,
        high=high,
        cones=cones,
        sizes=sizes,
        findings={key: np.array(values, dtype=np.float64) for key, values in findings.items()},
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
    figures = [[0.0, -np.inf, np.inf]] * len(copied) + [[float(with_gauge), 0.0, unit[own]]]
    for other in (other for other in gauges if other != own and with_gauge):
        size = min(unit[own], unit[other]) / np.sqrt(len(units))
        rows.append((picks[own] / unit[own] - picks[other] / unit[other]) * size)
        figures.append([0.0, 0.0, 0.0])
    blocks = {j: np.array(rows)[:, layout[j]] for j in units}
    return blocks, np.array(figures).T, cone / np.linalg.norm(cone, axis=1, keepdims=True)


class _ConeStep(RowStep):
    """A row step that also projects each member's copy onto its cone."""

    def __init__(self, rule: Stopping, rows: TerminalRows, layout: Layout) -> None:
        super().__init__(rule, layout.owner, rows.weight)
        self._cones = [
            (slice(start, start + cone.shape[1]), cone.T.copy())
            for start, cone in zip(layout.starts, rows.cones, strict=True)
        ]

    def _confine(self, z: Floats) -> None:
        super()._confine(z)
        for place, normals in self._cones:
            # By Moreau, what sticks out of a cone is the nearest point of the normals' cone.
            if 0 < (z[place] @ normals).max() < np.inf:
                z[place] -= normals @ nnls(normals, z[place], maxiter=100 * normals.shape[1])[0]


class TerminalStep:
    """Two further rounds of each iteration: final states go out, and the faces' pull comes back."""

    def __init__(
        self, group: Group, rows: TerminalRows, final_rows: Ints, board: Board, rule: Stopping
    ) -> None:
        """`final_rows` are the places of the members' x_H among their other rows."""
        self._group, self._rows, self._final_rows = group, rows, final_rows
        self._board, self._rule = board, rule
        self._layout = Layout({name: rows.sizes["faces"][name] for name in group.members})
        self.row_step = _ConeStep(rule, rows, self._layout)
        final = board.layouts["final"]
        self._owner = final.owner[: len(rows.stiffness)]
        self._states = np.concatenate(
            [final.indices(name)[: group.network.sizes[name].states] for name in group.members]
        )
        self._final = np.zeros(len(rows.stiffness))

    def start(self) -> None:
        self.row_step.start(self._rows.low, self._rows.high, self._rows.high > 0)
        self._final = np.nan_to_num(self._final, posinf=0.0, neginf=0.0)

    def iterate(self, w: Floats, pull: Floats) -> Generator[tuple[str, ...], None, Floats]:
        """Add the faces' share to the other rows' `pull`, and return each member's largest gap."""
        board, rows, running = self._board, self._rows, self._rule.running[self._owner]
        self._final[self._states] = w[self._final_rows]
        np.copyto(board.own("final"), self._final, where=running)
        yield ("final",)
        gap = self.row_step.advance(rows.forward @ board.heard("final"), board.own("faces"))
        yield ("faces",)
        share = rows.backward @ board.heard("faces") * running
        self._final += share / rows.stiffness
        pull[self._final_rows] += share[self._states]
        return np.maximum.reduceat(np.abs(gap), self._layout.starts)

    def unsettled(self) -> Floats:
        return np.maximum.reduceat(self.row_step.unsettled(), self._layout.starts)

    def unheld_limits(self) -> dict[str, str]:
        names, owner = self._group.members, self._layout.owner
        return {names[owner[row]]: "the terminal set" for row, _ in self.row_step.unheld()}
