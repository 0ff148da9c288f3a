import networkx as nx
import pytest

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network, Size
from support.plants import random_directed

ONE_WAY = Network(dict.fromkeys("abcdez", Size(1, 1)), ["ab", "bc", "cd", "de", "zd"])


def test_neighbourhoods_follow_the_direction_of_edges():
    assert ONE_WAY.outgoing("b", 2) == ["b", "c", "d"]
    assert ONE_WAY.incoming("d", 1) == ["c", "d", "z"]
    assert ONE_WAY.patch("b", 1) == ["b", "c", "d"]
    assert ONE_WAY.ring("b", 1) == ["a", "z"]


@pytest.mark.parametrize("seed", range(5))
def test_partners_are_mutual_and_nobody_is_heard_beyond_two_more_hops(seed):
    network = random_directed(seed, 20).network
    hops = dict(nx.all_pairs_shortest_path_length(network.graph.to_undirected()))
    for name in network.names:
        assert all(name in network.partners(other, 1) for other in network.partners(name, 1))
        assert max(hops[name][other] for other in network.heard(name, 1)) <= 3
        own_slice = network.around([name], 1)
        assert own_slice.sources(name, 1) == network.sources(name, 1)
        assert own_slice.partners(name, 1) == network.partners(name, 1)


def test_an_edge_to_an_unknown_subsystem_is_named():
    with pytest.raises(InputError, match="a -> b"):
        Network({"a": Size(1, 1)}, ["ab"])
