"""A network without the subsystems that are absent."""

from collections.abc import Collection

from d3lmpc_core.problem.network import Network


def without(network: Network, absent: Collection[str]) -> Network:
    """The network that is left, with the couplings that have all their terms."""
    if not absent:
        return network
    sizes = {name: size for name, size in network.sizes.items() if name not in absent}
    couplings = [own for own in network.couplings if sizes.keys() >= set(own.parties)]
    return Network(sizes, network.graph.subgraph(sizes).edges, couplings)
