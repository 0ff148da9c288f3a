"""The unconstrained localized response over a long horizon, from one subsystem's data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.linalg

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.arx import fit_arx
from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.network import Network
from d3lmpc_core.solvers.fast.tail import stationary_law
from d3lmpc_core.solvers.fast.tuning import RESPONSES

STEPS = 120
_RICCATI_STEPS = 400


class LongResponse(NamedTuple):
    """`parts[i][k]` stacks Φx[k] over Φu[k], from the owner's states to subsystem i."""

    parts: dict[str, Floats]
    # The factor by which the response shrinks each step, in the long run.
    decay: float


def long_response(
    network: Network,
    name: str,
    recordings: Mapping[str, Recording],
    costs: Mapping[str, CostRoots],
    locality: int,
) -> LongResponse:
    """Windows of two samples give the patch's transitions while its ring rests. Chaining them
    needs no more data however long the horizon, and a Riccati recursion gives the best inputs."""
    patch = network.patch(name, locality)
    hankel = Hankel(network, patch + network.ring(name, locality), recordings, 2)
    of_states, of_inputs = network.layout("states", patch), network.layout("inputs", patch)
    n, m, measured = of_states.size, of_inputs.size, hankel.of_measured.size
    rows = hankel.rows(1)
    fit = fit_arx(hankel.table[rows, :n], rows, (hankel.table, [1]))
    noise = fit.errors.std(axis=0).max()
    a, b = fit.weights[1:][:n].T, fit.weights[1:][measured : measured + m].T
    state_std, input_std = hankel.measured_std[:n], hankel.input_std[:m]

    inside = np.zeros(n, dtype=np.bool_)
    for i in network.outgoing(name, locality):
        inside[of_states[i]] = True
    q = scipy.linalg.block_diag(*(costs[i].q for i in patch)) * state_std
    r = scipy.linalg.block_diag(*(costs[i].r for i in patch)).reshape(m, m) * input_std
    size = max(np.abs(q).max(), np.abs(r).max(initial=0.0))
    insistence = np.clip(0.03 / (noise + 1e-300), 3.0, 1e5)
    # Every state gets some weight, or one that costs nothing might never decay.
    q = np.vstack([q, np.diag(size * np.where(inside, 1e-2, insistence))])
    gain = stationary_law(a, b, q, r, _RICCATI_STEPS)[0]

    x = [np.eye(n)[:, of_states[name]]]
    leak = 0.0
    for _ in range(STEPS - 1):
        following = a @ x[-1] + b @ (gain @ x[-1])
        leak = max(leak, np.abs(following[~inside]).max(initial=0.0))
        x.append(following * inside[:, None])
    sizes = np.abs(x).max(axis=(1, 2))
    decay = float((sizes[STEPS // 2 :].max() / sizes.max()) ** (2 / STEPS))
    if not decay < 0.999 or leak > (RESPONSES.small_leak + 3 * noise) * sizes.max():
        raise DataError(
            f"no terminal set: the inputs around {name} cannot bring its response to rest within "
            f"{locality} hops; raise controller.locality, or use terminal: zero"
        )
    states = np.array(x) / state_std[of_states[name]]
    states, inputs = states * state_std[:, None], gain @ states * input_std[:, None]
    parts = {i: np.hstack([states[:, of_states[i]], inputs[:, of_inputs[i]]]) for i in patch}
    return LongResponse(parts, decay)
