"""Where the blocks of Φ and Ψ lie in the messages, and the column step's fixed projection.

Block (i, j) holds subsystem i's part of the responses to the states of j, row by row. A row owner
sends its blocks (i, ·) as one vector, and a column owner its blocks (·, j).
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from d3lmpc_core.arrays import Floats, Ints, Layout, Mask, sparse_from_blocks, stack
from d3lmpc_core.columns import Column
from d3lmpc_core.group import Group
from d3lmpc_core.messages import Payload
from d3lmpc_core.responses import CostRoots
from d3lmpc_core.solver import Exchange, Preparation

# The least effect that a response of unit cost has on a row once it is scaled. A limit on a row
# that barely moves would take many iterations to enforce.
_UNLIMITED_REACH = 0.01
_LIMITED_REACH = 1.0
_TERMINAL_REACH = 5.0


@dataclass(frozen=True, eq=False)
class Blocks:
    """The members' rows of Φ and columns of Ψ, each as one vector. Rows are scaled."""

    # The lengths of the state, Φ and Ψ, for each member and partner.
    sizes: dict[str, dict[str, int]]
    of_rows: Layout
    scale: Floats
    # The factor in `scale` that is due to limits.
    boost: Floats
    # How many subsystems' columns reach each row.
    shares: Floats
    # For each entry of the members' Φ: its row, its state, and its place in everyone's Ψ.
    row: Ints
    state: Ints
    in_psi: Ints
    # For each entry of the members' Ψ, its place in everyone's Φ.
    in_phi: Ints
    # The members' column sets are forced + basis @ anything. The basis is orthonormal, and
    # `forced` is orthogonal to it.
    forced: Floats
    basis: scipy.sparse.csr_array


def arrange(
    group: Group, columns: Mapping[str, Column], costs: Mapping[str, CostRoots]
) -> Preparation[Blocks]:
    """One exchange: each member tells its partners its rows' scales and its blocks' places."""
    network, settings = group.network, group.settings
    widths = {name: network.sizes[name].states for name in group.iterating}
    rows: dict[str, dict[str, Ints]] = {}
    told: dict[str, Payload] = {}
    shares, boosts = [], []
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
        plain, scale = _row_scales(group, name, column, costs)
        boosts.append(scale / plain)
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
        scaled = stack(scales)[:, None] * column.forced
        forced.append((scaled - basis @ (basis.T @ scaled)).ravel())
        bases.append((of_psi[name].start, directions, np.kron(basis, np.eye(widths[name]))))
        directions += basis.shape[1] * widths[name]
    return Blocks(
        sizes=sizes,
        of_rows=of_rows,
        scale=stack(heard[name]["scale"] for name in group.members),
        boost=stack(boosts),
        shares=stack(shares),
        row=np.concatenate(row),
        state=np.concatenate(state),
        in_psi=np.concatenate(in_psi),
        in_phi=np.concatenate(in_phi),
        forced=stack(forced),
        basis=sparse_from_blocks(bases, (of_psi[group.members[-1]].stop, directions)),
    )


def _row_scales(
    group: Group, name: str, column: Column, costs: Mapping[str, CostRoots]
) -> tuple[Floats, Floats]:
    """Each row's scale by its weight, and its larger scale in the iteration if it has a limit."""
    own, horizon = group.objectives[name], group.settings.horizon
    of_unit_cost = np.linalg.pinv(column.weighted(costs, horizon, column.free))
    reach = np.linalg.norm(column.free[column.parts[name]] @ of_unit_cost, axis=1)
    x, u = (part.reshape(horizon, -1) for part in np.split(reach, [horizon * len(own.q)]))
    # Inputs cannot move the first states much, if at all, so states go by their best time.
    reach = stack([np.tile(x.max(axis=0), horizon), u.clip(min=0.1 * u.max(axis=0)).ravel()])
    reach[reach <= 1e-6 * reach.max()] = np.inf

    weight = stack(map(np.diag, [own.q] * (horizon - 1) + [own.q_terminal] + [own.r] * horizon))
    plain = np.maximum(np.sqrt(weight), _UNLIMITED_REACH / reach)
    plain[plain == 0] = 1.0
    limited = [_limited(own.x_polytope, own.x_min, own.x_max)] * horizon
    limited += [_limited(own.u_polytope, own.u_min, own.u_max, own.du_max)] * horizon
    wanted = _LIMITED_REACH * np.concatenate(limited)
    if group.settings.terminal == "zero":
        wanted[x.size - len(own.q) : x.size] = _TERMINAL_REACH
    return plain, np.maximum(plain, wanted / reach)


def _limited(polytope: Floats, *bounds: Floats) -> Mask:
    return np.asarray(np.isfinite(bounds).any(axis=0) | polytope[:, :-1].any(axis=0))
