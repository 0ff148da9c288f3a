"""Vehicles in a row. Each drives only the one behind it, so the network is directed."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from d3lmpc_core.numerics.arrays import sparse_from_blocks
from d3lmpc_core.problem.network import Network, Size
from plant_sim.linear import LinearPlant
from plant_sim.sampling import Rates, Sampling


def platoon_plant(
    names: Sequence[str], period: float, seed: int, sampling: Sampling = "euler"
) -> LinearPlant:
    """Each vehicle has a gap error e (m) and a speed v (m/s) relative to cruising, with

        de/dt = v_ahead - v,    dv/dt = g u - c v.

    The first follows a point that cruises. g is drawn from [0.8, 1.2], the drag c from
    [0.05, 0.15] per second, and x0 from [-1, 1].
    """
    network = Network(dict.fromkeys(names, Size(2, 1)), pairwise(names))
    count, random = len(names), np.random.default_rng(seed)
    gain, drag = random.uniform(0.8, 1.2, count), random.uniform(0.05, 0.15, count)
    blocks = [(2 * i, 2 * i, np.array([[0, -1], [0, -drag[i]]])) for i in range(count)]
    blocks += [(2 * i, 2 * i - 1, np.ones((1, 1))) for i in range(1, count)]
    a = sparse_from_blocks(blocks, (2 * count, 2 * count))
    b = sparse_from_blocks(
        [(2 * i + 1, i, np.array([[gain[i]]])) for i in range(count)], (2 * count, count)
    )
    x0 = random.uniform(-1, 1, 2 * count)
    return LinearPlant.from_rates(network, Rates(a, b, period, sampling), x0)
