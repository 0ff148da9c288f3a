"""The paper's swing equations on any graph."""

import networkx as nx
import numpy as np

from d3lmpc_core.numerics.arrays import sparse_from_blocks
from d3lmpc_core.problem.network import Network, Size
from plant_sim.linear import LinearPlant
from plant_sim.sampling import Rates, Sampling


def swing_plant(
    graph: nx.DiGraph, period: float, seed: int, sampling: Sampling = "euler"
) -> LinearPlant:
    """Each subsystem has an angle θ and a frequency ω, with

        dθ/dt = ω,    dω/dt = (Σ_j k_j (θ_j - θ) - d ω) / m + u / period.

    1/m is drawn from [0, 2], d from [0.5, 1], each edge's k from [1, 1.5] and x0 from [0, 1].
    """
    network = Network(dict.fromkeys(graph, Size(2, 1)), graph.edges)
    count, random = len(network.names), np.random.default_rng(seed)
    inverse_mass, damping = random.uniform(0, 2, count), random.uniform(0.5, 1, count)
    blocks = []
    for i, name in enumerate(network.names):
        sources = network.ordered(network.graph.predecessors(name))
        pulls = random.uniform(1, 1.5, len(sources)) * inverse_mass[i]
        own = [[0, 1], [-pulls.sum(), -damping[i] * inverse_mass[i]]]
        blocks.append((2 * i, 2 * i, np.array(own)))
        for source, pull in zip(sources, pulls, strict=True):
            blocks.append((2 * i + 1, 2 * network.position[source], np.array([[pull]])))
    a = sparse_from_blocks(blocks, (2 * count, 2 * count))
    b = sparse_from_blocks(
        [(2 * i + 1, i, np.array([[1 / period]])) for i in range(count)], (2 * count, count)
    )
    x0 = random.uniform(0, 1, 2 * count)
    return LinearPlant.from_rates(network, Rates(a, b, period, sampling), x0)
