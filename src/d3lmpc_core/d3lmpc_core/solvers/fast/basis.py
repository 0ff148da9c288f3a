"""Learning for the `fast` solver: from each subsystem's responses to a group's stacked matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from d3lmpc_core.data.recording import Recording
from d3lmpc_core.errors import DataError
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Layout, assemble, stack
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.dimensions import memory_size
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation
from d3lmpc_core.solvers.fast.columns import Columns, Figures
from d3lmpc_core.solvers.fast.further_rows import Blocks, CouplingRows, Reach
from d3lmpc_core.solvers.fast.generations import Generations, Standing
from d3lmpc_core.solvers.fast.terminal.faces import learn_faces
from d3lmpc_core.solvers.fast.terminal.rows import TerminalRows, terminal_rows
from d3lmpc_core.solvers.rows import Rows

# No subsystem has this name, so it can stand beside theirs in a payload.
_STIFFNESS = "_stiffness"


@dataclass(frozen=True, eq=False)
class Basis:
    """The members' scaled rows are w = forced @ initial + free @ v.

    `initial` and `v` are stacked over the members and their partners. `step` maps everyone's
    row residuals to the change of the members' v: it is N'/D, where D bounds N'N from above.
    """

    rows: dict[str, Rows]
    scales: dict[str, Floats]
    # A member's own rows are followed by those of its tail, then by those of its couplings.
    tails: dict[str, Floats]
    couplings: dict[str, list[CouplingRows]]
    forced: scipy.sparse.csr_array
    free: scipy.sparse.csr_array
    step: scipy.sparse.csr_array
    # The lengths of initial, v and the rows, for each member and partner.
    sizes: dict[str, dict[str, int]]
    drift: Floats
    figures: dict[str, Floats]
    terminal: TerminalRows | None
    standing: Standing


def learn_basis(
    group: Group,
    columns: Mapping[str, Columns],
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
) -> Preparation[Basis]:
    """Two exchanges: responses go to the owners of their rows, and scaled rows come back."""
    network, settings = group.network, group.settings
    generations = Generations(group) if settings.adaptive else None
    payloads = {name: own.payload for name, own in columns.items()}
    heard = yield Exchange(payloads, lagging=generations.lagging if generations else None)
    if generations:
        heard = generations.matching(heard)
    drifts = [own.drift for own in columns.values()]

    sizes = {
        "initial": {j: 2 * memory_size(network.sizes[j], settings) for j in group.iterating},
        "v": {j: settings.horizon * network.sizes[j].inputs for j in group.iterating},
    }
    reach = Reach(network, heard, settings)
    rows, scales, tails, couplings = {}, {}, {}, {}
    forced: dict[str, Blocks] = {}
    free: dict[str, Blocks] = {}
    for name in group.members:
        objective = group.objectives[name]
        rows[name] = Rows.of(objective, settings)
        parts = {j: heard[j][name] for j in network.incoming(name, settings.locality + 1)}
        moving = np.hstack([part[:, sizes["initial"][j] :] for j, part in parts.items()])
        scales[name] = rows[name].scale(moving, objective.du_max)
        scaled = np.vstack(list(rows[name].matrix * scales[name][:, :, None]))
        kinds = [{j: scaled @ part for j, part in parts.items()}]
        if settings.has_tail:
            blocks, tails[name] = reach.tail_rows(name, costs[name])
            kinds.append(blocks)
        couplings[name] = [reach.coupling_rows(own) for own in network.couplings_kept_by(name)]
        kinds += [own.blocks for own in couplings[name]]
        forced[name], free[name] = {}, {}
        for j, block in _one_below_another(kinds).items():
            width = sizes["initial"][j]
            forced[name][j], free[name][j] = block[:, :width], block[:, width:]
        yield None

    stiffness = {name: np.ones(len(free[name][name])) for name in group.members}
    table = np.array([own.figures for own in columns.values()])
    figures = dict(zip(Figures._fields, table.T, strict=True))
    terminal = None
    if settings.has_terminal_set:
        final = {name: np.s_[-1, : network.sizes[name].states] for name in group.members}
        for name, drift in zip(group.members, drifts, strict=True):
            if drift.any():
                raise DataError(f"no terminal set: the data of {name} show an offset from zero")
        faces = yield from learn_faces(group, recordings, costs)
        terminal = yield from terminal_rows(group, faces, {i: scales[i][final[i]] for i in final})
        of_final = Layout(terminal.sizes["final"])
        for name, place in final.items():
            by_time = stiffness[name].reshape(scales[name].shape)
            by_time[place] += terminal.stiffness[of_final[name]][place[1]]
        sizes |= terminal.sizes
        figures |= terminal.figures
    payloads = {i: free[i] | {_STIFFNESS: stiffness[i]} for i in free}
    if generations:
        payloads = {i: own | generations.marks_of_rows(i, free[i]) for i, own in payloads.items()}
    heard = yield Exchange(payloads, lagging=generations.outdated if generations else None)
    standing = generations.standing(heard) if generations else Standing()
    # An optional partner that has never spoken has no rows.
    heard = {
        i: heard.get(i) or {i: np.zeros((0, sizes["v"][i])), _STIFFNESS: np.zeros(0)}
        for i in group.iterating
    }

    sizes["rows"] = {i: len(heard[i][i]) for i in group.iterating}
    of_rows = Layout({name: sizes["rows"][name] for name in group.members})
    return Basis(
        rows=rows,
        scales=scales,
        tails=tails,
        couplings=couplings,
        forced=assemble(forced, of_rows, Layout(sizes["initial"])),
        free=assemble(free, of_rows, Layout(sizes["v"])),
        step=_column_step(group, heard, sizes),
        sizes=sizes,
        drift=stack(drifts),
        figures=figures,
        terminal=terminal,
        standing=standing,
    )


def _one_below_another(kinds: Sequence[Blocks]) -> Blocks:
    if len(kinds) == 1:
        return kinds[0]
    widths = {j: block.shape[1] for blocks in kinds for j, block in blocks.items()}
    heights = [len(next(iter(blocks.values()))) for blocks in kinds]
    return {
        j: np.vstack(
            [b.get(j, np.zeros((height, width))) for b, height in zip(kinds, heights, strict=True)]
        )
        for j, width in widths.items()
    }


def _column_step(
    group: Group, free: Mapping[str, Payload], sizes: Mapping[str, Mapping[str, int]]
) -> scipy.sparse.csr_array:
    """N'/D for the members' columns, with D the absolute row sums of N'SN (Gershgorin).

    S is each row's stiffness: one, and more where the terminal set's faces pull on it too.
    """
    blocks = {i: {j: b for j, b in row.items() if j[0] != "_"} for i, row in free.items()}
    stiffness = stack(row[_STIFFNESS] for row in free.values())
    widths = dict(sizes["v"]) | {j: b.shape[1] for row in blocks.values() for j, b in row.items()}
    reach = assemble(blocks, Layout(sizes["rows"]), Layout(widths))
    own = reach[:, : sum(widths[name] for name in group.members)].T.tocsr()
    reach.data *= np.repeat(stiffness, np.diff(reach.indptr))
    bound = np.asarray(abs(own @ reach).sum(axis=1)).ravel()
    own.data /= np.repeat(bound, np.diff(own.indptr))
    return own
