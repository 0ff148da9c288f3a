"""The terminal set as rows for the iteration.

A subsystem's faces involve its partners' final states, which in turn depend on subsystems that it
does not hear. So it holds a copy of those states, and its faces are sums of its own rows and these.
Under `set_and_cost` it also has a gauge η as one more column. It pays its share of the weight on
η², and further rows make the subsystems' gauges agree.
"""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, block_diagonal, stack
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation
from d3lmpc_core.solvers.fast.further_rows import Blocks
from d3lmpc_core.solvers.fast.metric import per_claim
from d3lmpc_core.solvers.fast.row_set import RowSet
from d3lmpc_core.solvers.fast.terminal.faces import Faces, learn_faces

_NAMES = [("the terminal set",) * 2]
# No subsystem's name begins like these, so they can stand beside theirs in a payload.
_REACH, _COPIES, _COPIED = "_reach", "_copies", "_copied_"
# The share of a subsystem's claims that its own rows keep. The copies of its states get the rest.
OWN_SHARE = 0.5


def learn_terminal_set(
    group: Group, recordings: Mapping[str, Recording], costs: Mapping[str, CostRoots]
) -> Preparation["TerminalSet"]:
    faces = yield from learn_faces(group, recordings, costs)
    weights = {name: np.array([own.weight_factor * own.stage_cost]) for name, own in faces.items()}
    heard = yield Exchange({name: {"weight": weight} for name, weight in weights.items()})
    return TerminalSet(group, faces, {j: float(heard[j]["weight"][0]) for j in group.iterating})


class TerminalSet:
    """`weights` are those of the gauges. The faces' rows are there after `hear_rows`."""

    def __init__(
        self, group: Group, faces: Mapping[str, Faces], weights: Mapping[str, float]
    ) -> None:
        self._group, self._faces, self._weights = group, faces, weights
        self.has_gauge = group.settings.terminal == "set_and_cost"
        figures = {
            "terminal_faces": [len(own.normals) for own in faces.values()],
            "terminal_contraction": [own.contraction for own in faces.values()],
        }
        if self.has_gauge:
            figures["terminal_weight"] = [own.weight_factor for own in faces.values()]
        self.figures = {key: np.array(own, dtype=np.float64) for key, own in figures.items()}
        # For each member: its copies and its faces, and the copies' metric at a load of one.
        self.rows: dict[str, list[RowSet]] = {}
        self.metrics: dict[str, Floats] = {}
        # For each member and partner: how many states it copies, and from whom.
        self.copied: dict[str, dict[str, int]] = {}

    def _others(self, name: str) -> list[str]:
        """Those whose states the faces of a member involve, by name."""
        near = self._group.network.incoming(name, self._group.settings.locality + 1)
        return sorted(set(near) - {name})

    def gauge_rows(self, name: str, widths: Mapping[str, int]) -> tuple[RowSet, Blocks]:
        """Each other gauge less its own, and last its own. Each is the last column of its v."""
        names = [*self._others(name), name]
        factors = np.eye(len(names))
        factors[:-1, -1] = -1.0
        factors /= np.sqrt([self._weights[j] for j in names])
        blocks = {j: np.outer(factors[:, k], np.eye(widths[j])[-1]) for k, j in enumerate(names)}
        is_own = np.eye(len(names))[-1]
        rows = RowSet(
            reach=np.linalg.norm(factors, axis=1),
            weight=self._weights[name] * is_own,
            low=np.zeros(len(names)),
            high=is_own,
            relaxable=False,
            names=_NAMES,
        )
        return rows, blocks

    def marks_of_rows(self, name: str, reach: Floats) -> Payload:
        """To add to the payload of a member's rows. `reach` is that of its own rows at one step."""
        network, locality = self._group.network, self._group.settings.locality
        copied = {_COPIED + j: np.zeros(network.sizes[j].states) for j in self._others(name)}
        copies = np.array([len(network.patch(name, locality)) - 1.0])
        return copied | {_REACH: reach, _COPIES: copies}

    def hear_rows(self, heard: Mapping[str, Payload]) -> None:
        network, horizon = self._group.network, self._group.settings.horizon
        final, reach, metrics = {}, {}, {}
        for j, payload in heard.items():
            marks = sorted(key for key in payload if key.startswith(_COPIED))
            self.copied[j] = {key.removeprefix(_COPIED): len(payload[key]) for key in marks}
            states = np.arange(network.sizes[j].states)
            final[j] = (horizon - 1) * len(payload[_REACH]) + states
            reach[j], rows = payload[_REACH][states], per_claim(payload)[final[j]]
            metrics[j] = rows @ rows.T * payload[_COPIES] / (1 - OWN_SHARE)

        for name, faces in self._faces.items():
            copied, shared = self._others(name), len(heard[name][name])
            own = np.zeros((len(faces.normals), shared))
            own[:, final[name]] = faces.normals[:, faces.support[name]]
            moved = faces.normals * stack(reach[j] for j in network.ordered([name, *copied]))
            if self.has_gauge:
                own[:, -1] = -1.0
                moved = np.column_stack([moved, np.full(len(own), self._weights[name] ** -0.5)])
            of_copies = stack(reach[j] for j in copied)
            self.rows[name] = [
                RowSet(reach=of_copies, sums=np.zeros((len(of_copies), 0))),
                RowSet(
                    reach=np.linalg.norm(moved, axis=1),
                    high=0.0 if self.has_gauge else 1.0,
                    names=_NAMES,
                    sums=np.hstack([own, *(faces.normals[:, faces.support[j]] for j in copied)]),
                ),
            ]
            self.metrics[name] = block_diagonal([metrics[j] for j in copied])
