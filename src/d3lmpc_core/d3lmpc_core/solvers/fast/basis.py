"""Learning for the `fast` solver: from each subsystem's responses to a group's stacked matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Notice, Payload
from d3lmpc_core.numerics.arrays import Floats, Layout, assemble, stack
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.dimensions import forecast_size, memory_size
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation, Standing
from d3lmpc_core.solvers.fast import metric
from d3lmpc_core.solvers.fast.columns import Columns, Figures
from d3lmpc_core.solvers.fast.further_rows import Blocks, CouplingRows, Reach
from d3lmpc_core.solvers.fast.generations import Generations
from d3lmpc_core.solvers.fast.patch import lost_in_noise
from d3lmpc_core.solvers.fast.row_set import Effect, RowSet, own_rows
from d3lmpc_core.solvers.fast.terminal.rows import TerminalSet, learn_terminal_set
from d3lmpc_core.solvers.rows import Rows


@dataclass(frozen=True, eq=False)
class MemberBasis:
    """What a member's rows need, whatever its limits. Its own rows come before the `further`."""

    # On its own rows.
    effect: Effect
    # What the rows of its tail make of its signals past the horizon: [row, time, signal].
    tail: Floats | None
    couplings: list[CouplingRows]
    # The rows of its tail, of its couplings and of its gauge.
    further: list[RowSet]


@dataclass(frozen=True, eq=False)
class Basis:
    """The members' shared rows are w = forced @ initial + expected @ forecast + free @ v.

    The three vectors are stacked over the members and their partners.
    """

    members: dict[str, MemberBasis]
    forced: scipy.sparse.csr_array
    expected: scipy.sparse.csr_array
    free: scipy.sparse.csr_array
    columns: metric.ColumnSteps
    claims: dict[str, metric.Claims]
    # The lengths of those vectors and of the shared rows, for each member and partner.
    sizes: dict[str, dict[str, int]]
    drift: Floats
    # The members' inputs that are held, since their effect is not known, with what to say of each.
    held: dict[int, Notice]
    # For each member, the relative standard error of the least known effect of its other inputs.
    doubts: dict[str, float]
    # The size of each member's recorded signals, in units of its cost.
    data_scale: Floats
    figures: dict[str, Floats]
    terminal: TerminalSet | None
    standing: Standing


def learn_basis(
    group: Group,
    columns: Mapping[str, Columns],
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
) -> Preparation[Basis]:
    """Two exchanges: responses go to the owners of their rows, and the rows come back."""
    network, settings = group.network, group.settings
    generations = Generations(group) if settings.adaptive else None
    payloads = {name: own.payload for name, own in columns.items()}
    heard = yield Exchange(payloads, lagging=generations.lagging if generations else None)
    if generations:
        heard = generations.matching(heard)

    table = np.array([own.figures for own in columns.values()])
    figures = dict(zip(Figures._fields, table.T, strict=True))
    sizes = {
        "initial": {j: 2 * memory_size(network.sizes[j], settings) for j in group.iterating},
        "forecast": {j: forecast_size(network.sizes[j], settings) for j in group.iterating},
        "v": {j: settings.horizon * network.sizes[j].inputs for j in group.iterating},
    }
    terminal = None
    if settings.has_terminal_set:
        for name, own in columns.items():
            if own.drift.any():
                raise DataError(f"no terminal set: the data of {name} show an offset from zero")
        terminal = yield from learn_terminal_set(group, recordings, costs)
        sizes["v"] = {j: size + terminal.has_gauge for j, size in sizes["v"].items()}
        figures |= terminal.figures

    reach, members, payloads = Reach(network, heard, settings), {}, {}
    forced: dict[str, Blocks] = {}
    expected: dict[str, Blocks] = {}
    free: dict[str, Blocks] = {}
    for name in group.members:
        members[name], sets, blocks = _member(group, name, reach, costs[name], terminal, sizes)
        forced[name], expected[name], free[name] = {}, {}, {}
        for j, block in blocks.items():
            first, last = sizes["initial"][j], sizes["initial"][j] + sizes["forecast"][j]
            forced[name][j], free[name][j] = block[:, :first], block[:, last:]
            if last > first:
                expected[name][j] = block[:, first:last]
        weight = stack(np.broadcast_to(own.weight, len(own)) for own in sets)
        payloads[name] = metric.as_payload(free[name], stack(own.reach for own in sets), weight)
        if terminal:
            payloads[name] |= terminal.marks_of_rows(name, members[name].effect.reach)
        if generations:
            payloads[name] |= generations.marks_of_rows(name, free[name])
        yield None

    heard = yield Exchange(payloads, lagging=generations.outdated if generations else None)
    standing = generations.standing(heard) if generations else Standing()
    # An optional partner that has never spoken has no rows.
    rows: dict[str, Payload] = {
        i: heard.get(i) or metric.no_rows(i, sizes["v"][i]) for i in group.iterating
    }
    if terminal:
        terminal.hear_rows(rows)
    sizes["rows"] = {i: len(rows[i][i]) for i in group.iterating}
    of_rows, of_v = Layout({i: sizes["rows"][i] for i in group.members}), Layout(sizes["v"])
    return Basis(
        members=members,
        forced=assemble(forced, of_rows, Layout(sizes["initial"])),
        expected=assemble(expected, of_rows, Layout(sizes["forecast"])),
        free=assemble(free, of_rows, of_v),
        columns=metric.column_steps(group, rows, Layout(sizes["rows"]), sizes["v"]),
        claims={name: metric.Claims.of(payloads[name], of_v) for name in group.members},
        sizes=sizes,
        drift=stack(own.drift for own in columns.values()),
        held={
            group.of_inputs[i].start + k: _held(i, k, error, int(own.figures.samples))
            for i, own in columns.items()
            for k, error in own.held.items()
        },
        doubts={name: own.doubt for name, own in columns.items()},
        data_scale=np.array([own.scale for own in columns.values()]),
        figures=figures,
        terminal=terminal,
        standing=standing,
    )


def _held(name: str, number: int, error: float, samples: int) -> Notice:
    text = f"{name}.u{number} is held, since {lost_in_noise(name, number, error, samples)}"
    return Notice(name, text)


def _member(
    group: Group,
    name: str,
    reach: Reach,
    cost: CostRoots,
    terminal: TerminalSet | None,
    sizes: Mapping[str, Mapping[str, int]],
) -> tuple[MemberBasis, list[RowSet], Blocks]:
    """Also returns all the rows that it shares, and the responses' values on them."""
    settings, rows = group.settings, Rows.of(group.objectives[name], group.settings)
    effect, blocks = reach.own_rows(name, rows)
    kinds, further, tail = [blocks], [], None
    if settings.has_tail:
        tail_rows, blocks, tail = reach.tail_rows(name, cost)
        further.append(tail_rows)
        kinds.append(blocks)
    couplings = []
    for coupling in group.network.couplings_kept_by(name):
        kept, blocks = reach.coupling_rows(coupling)
        couplings.append(kept)
        further.append(kept.rows)
        kinds.append(blocks)
    widths = {j: sum(own[j] for own in sizes.values()) for blocks in kinds for j in blocks}
    if terminal and terminal.has_gauge:
        gauge, blocks = terminal.gauge_rows(name, widths)
        further.append(gauge)
        kinds.append(blocks)
    sets = [own_rows(name, rows, effect, settings), *further]
    return MemberBasis(effect, tail, couplings, further), sets, _stacked(kinds, widths)


def _stacked(kinds: Sequence[Blocks], widths: Mapping[str, int]) -> Blocks:
    """One kind below another, with zeros for the responses that a kind lacks."""
    heights = Layout({str(k): len(next(iter(own.values()))) for k, own in enumerate(kinds)})
    whole = {j: np.zeros((heights.size, width)) for j, width in widths.items()}
    for k, blocks in enumerate(kinds):
        for j, block in blocks.items():
            whole[j][heights[str(k)], : block.shape[1]] = block
    return whole
