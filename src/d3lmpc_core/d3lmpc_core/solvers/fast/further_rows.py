"""The responses' values on the rows of a subsystem: its own, its tail's and its couplings'."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, block_diagonal
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.coupling import Coupling
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.responses import Responses
from d3lmpc_core.solvers.fast.row_set import Effect, RowSet
from d3lmpc_core.solvers.fast.tail import telling_mixes
from d3lmpc_core.solvers.rows import Rows

# No subsystem's name begins like these, so they can stand beside theirs in a payload.
SHAPES, TAIL = "_shapes", "_tail_"
_VARIANCES, _RANGES, START = "_variances_", "_ranges", "_start_"

# For each subsystem whose responses reach the rows: their values, with a column per response.
Blocks = dict[str, Floats]


class CouplingRows(NamedTuple):
    """A row for each step of the horizon, then those of its tail."""

    coupling: Coupling
    rows: RowSet
    # The rows' values when the sum stays at one.
    level: Floats


def as_payload(responses: Responses, ranges: Floats) -> Payload:
    """What the owner of these responses tells its partners. `ranges` are those that its states and
    inputs covered in the data."""
    payload = responses.parts | {START + i: own for i, own in responses.start.items()}
    if (tail := responses.tail) is not None:
        payload |= {SHAPES: tail.shapes} | {TAIL + i: part for i, part in tail.parts.items()}
    payload[_RANGES] = ranges
    return payload | {_VARIANCES + i: own for i, own in responses.variances.items()}


class Reach:
    """The partners' responses, as they reach the signals of the members and their neighbours."""

    def __init__(self, network: Network, heard: Mapping[str, Payload], settings: Settings) -> None:
        self._network, self._heard, self._settings = network, heard, settings

    def own_rows(self, name: str, rows: Rows) -> tuple[Effect, Blocks]:
        stacked, variances = np.vstack(list(rows.matrix)), self._variances(name).ravel()
        blocks = {j: stacked @ self._heard[j][name] for j in self._reaching(name)}
        free = self._free(blocks).reshape(*rows.weight.shape, -1)
        variances = rows.matrix[:, :, : len(variances)] ** 2 @ variances
        ranges = np.tile(self._ranges(name)[: self._network.sizes[name].states], len(free))
        recorded = np.abs(rows.matrix[0, :, : len(ranges)]) @ ranges
        return Effect.of(free, variances, rows.weight.max(axis=0), recorded), blocks

    def tail_rows(self, name: str, cost: CostRoots) -> tuple[RowSet, Blocks, Floats]:
        """Also returns what the rows make of the tail: [row, time, signal]."""
        root = block_diagonal([cost.q, cost.r])
        blocks, mixes = self._past_horizon({name: root})
        of_tail = mixes @ root
        if suppression := self._settings.move_suppression:
            on_inputs = np.sqrt(suppression) * root[len(cost.q) :]
            moves = self._moves_past_horizon(name, on_inputs, mixes.shape[1])
            blocks = {j: np.vstack([block, moves[j]]) for j, block in blocks.items()}
            # Set-points and steady inputs make no moves.
            of_tail = np.pad(of_tail, [(0, len(moves[name])), (0, 0), (0, 0)])
        rows = RowSet(reach=np.ones(len(of_tail)), weight=1.0, in_horizon=False)
        return rows, blocks, of_tail

    def coupling_rows(self, coupling: Coupling) -> tuple[CouplingRows, Blocks]:
        horizon = self._settings.horizon
        factors = {i: coupling.factors(i, *self._network.sizes[i][:2]) for i in coupling.subsystems}
        early = not coupling.first_step and "x" in coupling.kinds
        blocks = self._sum({i: row[None] for i, row in factors.items()}, None, early)
        variances = np.zeros((horizon, 1))
        for i, row in factors.items():
            variances[:, 0] += self._variances(i) @ row[: self._network.sizes[i].states] ** 2
        if early:
            variances = np.pad(variances[:-1], [(1, 0), (0, 0)])
        recorded = np.array([sum(np.abs(row) @ self._ranges(i) for i, row in factors.items())])
        effect = Effect.of(self._free(blocks)[:, None], variances, coupling.weight, recorded)
        level = np.ones(horizon)
        if self._settings.has_tail and coupling.weight and coupling.kind:
            root = np.sqrt(coupling.weight)
            later, mixes = self._past_horizon({i: root * row[None] for i, row in factors.items()})
            blocks = {j: np.vstack([blocks[j], block]) for j, block in later.items()}
            level = np.append(level, root * mixes.sum(axis=(1, 2)))
        in_horizon = np.arange(len(level)) < horizon
        rows = RowSet(
            reach=np.where(in_horizon, effect.reach, 1.0),
            movable=np.pad(effect.movable[:, 0], (0, len(level) - horizon), constant_values=True),
            weight=np.where(in_horizon, coupling.weight, 1.0),
            target=coupling.target * level,
            low=np.where(in_horizon, coupling.low, -np.inf),
            high=np.where(in_horizon, coupling.high, np.inf),
            recorded=effect.recorded[0],
            penalty=coupling.soft,
            in_horizon=in_horizon,
            names=[(f"the min of the coupling {coupling}", f"the max of the coupling {coupling}")],
        )
        return CouplingRows(coupling, rows, level), blocks

    def _past_horizon(self, costs: Mapping[str, Floats]) -> tuple[Blocks, Floats]:
        """Few rows that stand for these costs at every step of the tail, and how they mix them."""
        steps = max(len(self._heard[j][SHAPES]) for i in costs for j in self._reaching(i))
        blocks = self._sum(costs, steps)
        mixes = telling_mixes(self._free(blocks))
        by_time = mixes.reshape(len(mixes), steps, mixes.shape[1] // steps)
        return {j: mixes @ block for j, block in blocks.items()}, by_time

    def _moves_past_horizon(self, name: str, cost: Floats, steps: int) -> Blocks:
        """Few rows that stand for the changes of `cost` @ (x, u) from the horizon's end on."""
        blocks = {}
        for j in self._reaching(name):
            own, later = (self._signals(name, self._heard[j], count) for count in (None, steps))
            blocks[j] = np.concatenate(cost @ np.diff(later, axis=0, prepend=own[-1:]))
        mixes = telling_mixes(self._free(blocks))
        return {j: mixes @ block for j, block in blocks.items()}

    def _sum(self, factors: Mapping[str, Floats], steps: int | None, early: bool = False) -> Blocks:
        """Σ factors[i] @ (x_i, u_i) at each step of the horizon, or at so many past it.

        A step's states follow its inputs, unless they are taken `early`, along with them.
        """
        blocks: Blocks = {}
        for i, own in factors.items():
            for j in self._reaching(i):
                signals = self._signals(i, self._heard[j], steps)
                if early:
                    # It is missing if the coupling was learned without an optional subsystem.
                    none = 0 * signals[0, : self._network.sizes[i].states]
                    start = self._heard[j].get(START + i, none)
                    signals[:, : len(start)] = np.array([start, *signals[:-1, : len(start)]])
                part = np.vstack(list(own @ signals))
                blocks[j] = blocks[j] + part if j in blocks else part
        return blocks

    def _signals(self, name: str, payload: Payload, steps: int | None) -> Floats:
        """One subsystem's part of a partner's responses, indexed [time, signal, response]."""
        if steps is not None:
            # What has come to rest stays there.
            shapes = payload[SHAPES]
            shapes = np.pad(shapes, [(0, steps - len(shapes)), (0, 0)], mode="edge")
            return np.tensordot(shapes, payload[TAIL + name], 1)
        horizon = self._settings.horizon
        x, u = np.vsplit(payload[name], [horizon * self._network.sizes[name].states])
        return np.concatenate([np.vsplit(x, horizon), np.vsplit(u, horizon)], axis=1)

    def _ranges(self, name: str) -> Floats:
        """One that was not recorded has no rows that count."""
        size = self._network.sizes[name]
        return self._heard[name].get(_RANGES, np.zeros(size.states + size.inputs))

    def _variances(self, name: str) -> Floats:
        """Those of one subsystem's states [time, state] in all the free responses."""
        none = np.zeros((self._settings.horizon, self._network.sizes[name].states))
        return sum(
            (self._heard[j].get(_VARIANCES + name, none) for j in self._reaching(name)), none
        )

    def _reaching(self, name: str) -> list[str]:
        return self._network.incoming(name, self._settings.locality + 1)

    def _free(self, blocks: Blocks) -> Floats:
        """The columns of the responses to inputs, which come last."""
        horizon, sizes = self._settings.horizon, self._network.sizes
        return np.hstack(
            [b[:, b.shape[1] - horizon * sizes[j].inputs :] for j, b in blocks.items()]
        )
