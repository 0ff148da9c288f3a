"""One subsystem's localized responses: the basis from which every plan is built.

A subsystem's part of a trajectory is its states x(1..H), then its inputs u(0..H-1), each stacked
by time, where time counts from the first input that is still free.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from d3lmpc_core.errors import DataError, NotLocalizableError
from d3lmpc_core.numerics.arrays import Floats, triangular_factor
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.dimensions import regressor_count
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.predictor import EXACT, Predictor, too_few_samples

# Entries this far below the largest of their response are rounding error.
_NEGLIGIBLE = 1e-11
_UNSEEN_LIMIT = 1e-3
_LEAK_LIMIT = 0.02
_LEAST_LEAK = 1e-12
# A leak counts where it exceeds so many standard errors.
_SIGNIFICANT = 4.0
# The standard error of an input's effect, as a share of that effect, beyond which it is unknown.
_DOUBT_LIMIT = 1 / 3


@dataclass(frozen=True, eq=False)
class Responses:
    """For each subsystem of the patch, its part of the owner's responses, one per column.

    `forced` answers each entry of the owner's extended state, then a constant drift of each.
    `free` answers each of the owner's inputs at each time, and its columns have unit cost.
    """

    forced: dict[str, Floats]
    free: dict[str, Floats]
    # The largest state left at locality + 1 hops, as a share of the response's largest signal.
    leak: float
    # The part of the leak that noise does not explain.
    proven_leak: float
    # The standard error of the effect of the owner's least known input, as a share of it.
    doubt: float


def localized_responses(
    network: Network,
    name: str,
    predictor: Predictor,
    costs: Mapping[str, CostRoots],
    settings: Settings,
) -> Responses:
    """The least-cost responses whose states stay within `locality` hops of `name`."""
    horizon, delay = settings.horizon, settings.delay
    patch = network.patch(name, settings.locality)
    of_states, of_inputs = network.layout("states", patch), network.layout("inputs", patch)
    n, m, length = of_states.size, of_inputs.size, horizon + delay
    inside = np.zeros(n, dtype=np.bool_)
    for i in network.outgoing(name, settings.locality):
        inside[of_states[i]] = True

    # The unknowns are the patch's inputs, then the owner's extended state.
    states = np.hstack([predictor.from_inputs, predictor.from_memory]).reshape(length, n, -1)
    inputs = np.eye(horizon * m, states.shape[2]).reshape(horizon, m, states.shape[2])
    q, r, q_terminal = (
        scipy.linalg.block_diag(*roots) for roots in zip(*(costs[i] for i in patch), strict=True)
    )
    weighted = [
        *(q * predictor.state_spread * inside) @ states[delay:-1],
        (q_terminal * predictor.state_spread * inside) @ states[-1],
        *(r.reshape(m, m) * predictor.input_spread) @ inputs,
    ]
    cost = np.vstack(weighted)
    escaping = states[:, ~inside].reshape(-1, states.shape[2])

    memory, size = len(predictor.memory_spread), network.sizes[name]
    first_inputs = np.s_[:, of_states[name], memory : memory + size.inputs]

    # Insisting on less leak than the data can tell from noise would chase that noise. Nor does it
    # pay to fight a leak that stays: that takes huge inputs, which magnify it. So try twice.
    aim = max(predictor.noise / np.sqrt(predictor.windows), _LEAST_LEAK)
    for _ in range(2):
        rows = np.vstack([np.abs(cost).max() / np.sqrt(aim) * escaping, cost])
        columns = _least_cost(rows, horizon, m, of_inputs.indices(name))
        x = states @ columns
        largest = np.maximum(np.abs(x).max(axis=(0, 1)), np.abs(columns).max(axis=0))
        _require_seen(network, name, predictor, columns / largest, settings)
        errors = np.multiply.outer(
            predictor.errors, np.linalg.norm(predictor.sensitivity @ columns, axis=0)
        )
        doubt = _require_effect(name, predictor, x[first_inputs], errors[first_inputs])
        leak, proven = (
            float(((np.abs(x) - margin * errors)[:, ~inside] / largest).max(initial=0.0))
            for margin in (0.0, _SIGNIFICANT)
        )
        if proven > _LEAK_LIMIT:
            raise NotLocalizableError(name, settings.locality, leak)
        if proven < 10 * aim:
            break
        aim = proven

    u = inputs @ columns
    x[:, ~inside] = 0.0
    for signals in (x, u):
        signals[np.abs(signals) < _NEGLIGIBLE * largest] = 0.0

    unit = np.concatenate(
        [predictor.memory_spread, np.linalg.norm(cost @ columns, axis=0)[memory:]]
    )
    x *= predictor.state_spread[:, None] / unit
    u *= predictor.input_spread[:, None] / unit

    # A constant drift is the same response, started anew at every step.
    start = np.zeros((1, n, memory))
    start[0, of_states[name]] = np.eye(size.states, memory, settings.history * size.measured)
    drift_x = np.concatenate([start, x[:-1, :, :memory]]).cumsum(axis=0)
    drift_u = u[:, :, :memory].cumsum(axis=0) - u[:, :, :memory]
    x, u = np.concatenate([drift_x, x], axis=2)[delay:], np.concatenate([drift_u, u], axis=2)

    forced, free = {}, {}
    for i in patch:
        part = np.vstack([*x[:, of_states[i]], *u[:, of_inputs[i]]])
        forced[i] = np.hstack([part[:, memory : 2 * memory], part[:, :memory]])
        free[i] = part[:, 2 * memory :].copy()
    return Responses(forced, free, leak, proven, doubt)


def _least_cost(cost: Floats, horizon: int, inputs: int, own: np.ndarray) -> Floats:
    """Unknowns that minimise |cost @ unknowns|, for each unit of memory, then each own input.

    With the inputs ordered latest first, "all inputs after t" is a leading block of one QR.
    """
    count, total = horizon * inputs, cost.shape[1]
    order = np.concatenate([np.arange(count)[::-1], np.arange(count, total)])
    factor = triangular_factor(cost[:, order])
    wanted = [(np.arange(count, total), count)]
    wanted += [(count - 1 - (t * inputs + own), count - (t + 1) * inputs) for t in range(horizon)]
    blocks = []
    for units, free in wanted:
        block = np.zeros((total, len(units)))
        block[units, np.arange(len(units))] = 1.0
        if free and len(units):
            block[:free] = -scipy.linalg.solve_triangular(
                factor[:free, :free], factor[:free, units], check_finite=False
            )
        blocks.append(block[order])
    return np.hstack(blocks)


def _require_effect(name: str, predictor: Predictor, effect: Floats, errors: Floats) -> float:
    """Refuse an input whose effect [time, state, input] on its own states is lost in the noise."""
    if predictor.noise < EXACT:
        return 0.0
    certainty = (np.abs(effect) / (errors + 1e-300)).max(axis=(0, 1)) + 1e-300
    if (lost := certainty * _DOUBT_LIMIT < 1).any():
        k = np.argmax(lost)
        raise DataError(
            f"the effect of {name}.u{k} is lost in the noise (its standard error is "
            f"{1 / certainty[k]:.0%} of it); record more than {predictor.samples} samples, "
            "give that input more dither of its own, or lengthen the period"
        )
    return float(1 / certainty.min(initial=np.inf))


def _require_seen(
    network: Network, name: str, predictor: Predictor, columns: Floats, settings: Settings
) -> None:
    """The rank test: each response must be a combination of recorded windows."""
    unseen = np.hstack([predictor.unseen_inputs, predictor.unseen_memory]) @ columns
    if np.abs(unseen).max(initial=0.0) < _UNSEEN_LIMIT:
        return
    needed = regressor_count(network, name, settings)
    if predictor.windows < needed:
        raise too_few_samples(name, predictor.samples, predictor.windows, needed, settings)
    raise DataError(
        f"the signals around {name} do not vary independently (rank {predictor.rank} of "
        f"{needed}); add its own random dither to each input of "
        + ", ".join(network.patch(name, settings.locality))
    )
