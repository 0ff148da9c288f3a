"""Where the blocks of Φ and Ψ lie in the messages, and the column step's fixed projection.

Block (i, j) holds subsystem i's part of the responses to the states of j, row by row. A row owner
sends its blocks (i, ·) as one vector, and a column owner its blocks (·, j).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Ints, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation
from d3lmpc_core.solvers.paper.columns import Column

# The least effect that a response of unit cost has on a row once it is scaled. A limit on a row
# that barely moves would take many iterations to enforce.
_UNLIMITED_REACH = 0.01
_LIMITED_REACH = 1.0
_TERMINAL_REACH = 5.0
# Rows without a weight still count for this much in the size of the signals.
_UNWEIGHTED_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Blocks:
    """The members' rows of Φ and columns of Ψ, each as one vector. Rows are scaled."""

    # The lengths of the state, Φ and Ψ, for each member and partner.
    sizes: dict[str, dict[str, int]]
    of_rows: Layout
    scale: Floats
    # The share of `scale` that is due to the cost. The size of the signals is measured by it.
    costed: Floats
    # How many subsystems' columns reach each row.
    shares: Floats
    # For each entry of the members' Φ: its row, its state, and its place in everyone's Ψ.
    row: Ints
    state: Ints
    in_psi: Ints
    # For each entry of the members' Ψ, its place in everyone's Φ.
    in_phi: Ints
    # The members' column sets are forced + basis @ anything. The basis is orthonormal, and
    # `forced` is the response of least cost.
    forced: Floats
    basis: scipy.sparse.csr_array


def arrange(
    group: Group, columns: Mapping[str, Column], costs: Mapping[str, CostRoots]
) -> Preparation[Blocks]:
    """Two exchanges: how far columns move each row, then the rows' scales and the places."""
    network, settings = group.network, group.settings
    reaches = yield Exchange({j: own.reach(costs, settings.horizon) for j, own in columns.items()})
    widths = {name: network.sizes[name].states for name in group.iterating}
    rows: dict[str, dict[str, Ints]] = {}
    told: dict[str, Payload] = {}
    shares, costed = [], []
    for name in group.members:
        size, column = network.sizes[name], columns[name]
        every = np.arange(settings.horizon * (size.states + size.inputs))
        near = network.incoming(name, settings.locality)
        rows[name] = {
            j: every if j in near else every[settings.horizon * size.states :]
            for j in network.incoming(name, settings.locality + 1)
        }
        shares.append(np.bincount(np.concatenate(list(rows[name].values()))).astype(np.float64))
        of_phi = Layout({j: len(own) * widths[j] for j, own in rows[name].items()})
        reach = np.zeros(len(every))
        for j, own in rows[name].items():
            reach[own] = np.maximum(reach[own], reaches[j][name])
        scale, of_weight = _row_scale(group, name, reach)
        costed.append(of_weight)
        told[name] = {
            # A row's penalty is shared among its blocks, and this makes up for it.
            "scale": scale * np.sqrt(len(near)),
            "lengths": np.array([of_phi.size, column.forced.size], dtype=np.float64),
            **{f"phi {j}": np.array([float(of_phi[j].start)]) for j in rows[name]},
            **{
                f"psi {i}": np.array([float(column.parts[i].start * size.states)])
                for i in column.patch
            },
        }
    heard = yield Exchange(told)

    sizes = {"state": widths} | {
        field: {name: int(heard[name]["lengths"][k]) for name in group.iterating}
        for k, field in enumerate(("phi", "psi"))
    }
    of_states, of_phi, of_psi = (Layout(size) for size in sizes.values())
    of_rows = Layout({name: len(heard[name]["scale"]) for name in group.members})
    row, state, in_psi, in_phi, forced, bases = [], [], [], [], [], []
    directions = 0
    for name in group.members:
        for j, own in rows[name].items():
            row.append(np.repeat(own + of_rows[name].start, widths[j]))
            state.append(np.tile(of_states.indices(j), len(own)))
            start = of_psi[j].start + int(heard[j][f"psi {name}"][0])
            in_psi.append(start + np.arange(len(row[-1])))
        column, scales = columns[name], []
        for i in column.patch:
            count, scale = len(column.parts.indices(i)), heard[i]["scale"]
            scales.append(scale[len(scale) - count :])
            start = of_phi[i].start + int(heard[i][f"phi {name}"][0])
            in_phi.append(start + np.arange(count * widths[name]))
        basis = np.linalg.qr(stack(scales)[:, None] * column.free)[0]
        forced.append((stack(scales)[:, None] * column.least_cost(costs, settings.horizon)).ravel())
        bases.append((of_psi[name].start, directions, np.kron(basis, np.eye(widths[name]))))
        directions += basis.shape[1] * widths[name]
    return Blocks(
        sizes=sizes,
        of_rows=of_rows,
        scale=stack(heard[name]["scale"] for name in group.members),
        costed=stack(costed),
        shares=stack(shares),
        row=np.concatenate(row),
        state=np.concatenate(state),
        in_psi=np.concatenate(in_psi),
        in_phi=np.concatenate(in_phi),
        forced=stack(forced),
        basis=sparse_from_blocks(bases, (of_psi[group.members[-1]].stop, directions)),
    )


def _row_scale(group: Group, name: str, reach: Floats) -> tuple[Floats, Floats]:
    """Each row's scale, and the share of it that is the root of the row's weight."""
    own, horizon = group.objectives[name], group.settings.horizon
    x, u = (part.reshape(horizon, -1) for part in np.split(reach, [horizon * len(own.q)]))
    # Inputs cannot move the first states much, if at all, so states go by their best time.
    reach = stack([np.tile(x.max(axis=0), horizon), u.clip(min=0.1 * u.max(axis=0)).ravel()])
    limited = [_limited(own.x_polytope, own.x_min, own.x_max)] * horizon
    limited += [_limited(own.u_polytope, own.u_min, own.u_max, own.du_max)] * horizon
    wanted = np.where(np.concatenate(limited), _LIMITED_REACH, _UNLIMITED_REACH)
    if group.settings.terminal == "zero":
        wanted[x.size - len(own.q) : x.size] = _TERMINAL_REACH

    weights = [own.q] * (horizon - 1) + [own.q_terminal] + [own.r] * horizon
    root = np.sqrt(stack(map(np.diag, weights)))
    scale = np.maximum(root, wanted / np.where(reach > 0, reach, np.inf))
    scale[scale == 0] = 1.0
    return scale, np.where(root > 0, root / scale, _UNWEIGHTED_SHARE)


def _limited(polytope: Floats, *bounds: Floats) -> Mask:
    return np.asarray(np.isfinite(bounds).any(axis=0) | polytope[:, :-1].any(axis=0))
