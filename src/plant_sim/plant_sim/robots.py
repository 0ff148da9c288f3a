"""Robots on a plane. None pushes another: the graph only says who may share goals."""

import math

import networkx as nx
import numpy as np

from d3lmpc_core.numerics.arrays import sparse_from_blocks
from d3lmpc_core.problem.network import Network, Size
from plant_sim.linear import LinearPlant
from plant_sim.sampling import Rates, Sampling


def robots_plant(
    graph: nx.DiGraph, period: float, seed: int, sampling: Sampling = "euler"
) -> LinearPlant:
    """Each robot has two positions p (m), two speeds v (m/s) and two inputs, with

        dp/dt = v,    dv/dt = g u - c v.

    g is drawn from [0.8, 1.2], and the drag c from [0.3, 0.7] per second. The robots start at rest
    in rows, as in the topology `grid`, within 0.15 m of points that are 1 m apart.
    """
    network = Network(dict.fromkeys(graph, Size(4, 2)), graph.edges)
    count, random = len(graph), np.random.default_rng(seed)
    gain, drag = random.uniform(0.8, 1.2, count), random.uniform(0.3, 0.7, count)
    both_axes = np.eye(2)
    a = sparse_from_blocks(
        [(4 * i, 4 * i, np.kron([[0, 1], [0, -drag[i]]], both_axes)) for i in range(count)],
        (4 * count, 4 * count),
    )
    b = sparse_from_blocks(
        [(4 * i + 2, 2 * i, gain[i] * both_axes) for i in range(count)], (4 * count, 2 * count)
    )
    rows, columns = np.divmod(np.arange(count), math.ceil(count / math.isqrt(count)))
    places = np.column_stack([columns, rows]) + random.uniform(-0.15, 0.15, (count, 2))
    x0 = np.hstack([places, np.zeros((count, 2))]).ravel()
    return LinearPlant.from_rates(network, Rates(a, b, period, sampling), x0)
