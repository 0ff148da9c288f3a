"""Keeps apart responses that describe different plants.

Each time that a subsystem is learned anew, its generation rises by one. Responses are marked with
the generation of each subsystem that they reach, and with the subsystems that they leave out. Rows
are marked with the responses that they were built on.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from d3lmpc_core.messages import Payload, checksum
from d3lmpc_core.problem.dimensions import forecast_size, memory_size
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Standing
from d3lmpc_core.solvers.fast.further_rows import SHAPES, START, TAIL

# No subsystem's name begins like these, so they can stand beside theirs in a payload.
_GENERATION, _WITHOUT, _BUILT_ON, _PARTIAL = "_generation_", "_without_", "_built_on_", "_partial"
_FLAG = np.zeros(0)


def marks(generations: Mapping[str, int], left_out: Iterable[str]) -> Payload:
    """To add to the payload of responses."""
    numbers = {_GENERATION + i: np.array([float(g)]) for i, g in generations.items()}
    return numbers | {_WITHOUT + name: _FLAG for name in left_out}


def newest_generations(responses: Iterable[Payload]) -> dict[str, int]:
    newest: dict[str, int] = {}
    for payload in responses:
        for name in _marked(payload, _GENERATION):
            newest[name] = max(newest.get(name, 0), _generation(payload, name))
    return newest


class Generations:
    """Screens the two exchanges of one group's learning, in the order of its methods."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._checksums: dict[str, float] = {}
        self._gone: set[str] = set()
        self._partial: set[str] = set()

    def lagging(self, responses: Mapping[str, Payload]) -> list[str]:
        """The partners that have yet to follow a new generation."""
        newest, gone = newest_generations(responses.values()), _left_out(responses)
        return [
            j
            for j in self._group.remote_partners
            if j in responses
            and j not in gone
            and any(i in responses[j] and _generation(responses[j], i) < newest[i] for i in newest)
        ]

    def matching(self, responses: Mapping[str, Payload]) -> dict[str, Payload]:
        """Zeros stand in for each part that is missing, or not of its subsystem's generation."""
        group = self._group
        self._checksums = {name: checksum(payload) for name, payload in responses.items()}
        self._gone = _left_out(responses) | (set(group.iterating) - responses.keys())
        matching = {}
        for j in group.iterating:
            matching[j] = own = {SHAPES: np.zeros((1, 1)), **responses.get(j, {})}
            for i in group.network.patch(j, group.settings.locality):
                differs = _generation(own, i) != _generation(responses.get(i, own), i)
                if i not in own or differs:
                    if j not in self._gone and (i in own or _WITHOUT + i in own):
                        self._partial.add(i)
                    own |= self._zeros(i, j, own[SHAPES].shape[1])
        return matching

    def marks_of_rows(self, name: str, reaching: Iterable[str]) -> Payload:
        built_on = {_BUILT_ON + j: np.array([self._checksums.get(j, -1.0)]) for j in reaching}
        return built_on | ({_PARTIAL: _FLAG} if name in self._partial else {})

    def outdated(self, rows: Mapping[str, Payload]) -> list[str]:
        """The partners whose rows do not fit their own responses, or those of a member."""
        return [
            i
            for i in self._group.remote_partners
            if i in rows
            and any(
                rows[i][_BUILT_ON + j][0] != self._checksums.get(j)
                for j in _marked(rows[i], _BUILT_ON)
                if j == i or j in self._group.index
            )
        ]

    def standing(self, rows: Mapping[str, Payload]) -> Standing:
        names = set(self._group.iterating)
        return Standing(
            gone=frozenset(self._gone & names),
            partial=frozenset(i for i in names if _PARTIAL in rows.get(i, ())),
            outdated=frozenset({*self.outdated(rows), *(names - rows.keys())}),
        )

    def _zeros(self, reached: str, owner: str, shapes: int) -> Payload:
        settings, sizes = self._group.settings, self._group.network.sizes
        signals = sizes[reached].states + sizes[reached].inputs
        count = 2 * memory_size(sizes[owner], settings) + settings.horizon * sizes[owner].inputs
        count += forecast_size(sizes[owner], settings)
        return {
            START + reached: np.zeros((sizes[reached].states, count)),
            reached: np.zeros((settings.horizon * signals, count)),
            TAIL + reached: np.zeros((shapes, signals, count)),
        }


def _marked(payload: Payload, mark: str) -> list[str]:
    return [key.removeprefix(mark) for key in payload if key.startswith(mark)]


def _generation(payload: Payload, name: str) -> int:
    return int(payload[_GENERATION + name][0]) if _GENERATION + name in payload else 0


def _left_out(responses: Mapping[str, Payload]) -> set[str]:
    return {name for payload in responses.values() for name in _marked(payload, _WITHOUT)}
