"""Chooses a topology file's reader, and names its nodes."""

import logging
from pathlib import Path

import networkx as nx

from d3lmpc.files.graphs.edge_list import read_edge_list
from d3lmpc.files.graphs.graphml import read_graphml
from d3lmpc.files.graphs.matpower import read_matpower
from d3lmpc.files.graphs.names import ros_names
from d3lmpc_core.errors import InputError

MOST_BYTES = 2**25
READERS = {".m": read_matpower, ".graphml": read_graphml, ".xml": read_graphml}
_log = logging.getLogger("d3lmpc")


def read_graph(path: Path, directed: bool, most_nodes: int) -> nx.DiGraph:
    """A file with none of the suffixes in `READERS` is an edge list, which may be `directed`."""
    reader = READERS.get(path.suffix.lower())
    found = reader(path, MOST_BYTES) if reader else read_edge_list(path, MOST_BYTES, directed)
    if not found:
        raise InputError(f"{path} holds no subsystems")
    if len(found) > most_nodes:
        raise InputError(f"{path} has {len(found):,} subsystems; the limit is {most_nodes:,}")
    names = ros_names(list(found))
    graph = nx.empty_graph(names.values(), nx.DiGraph if found.is_directed() else nx.Graph)
    graph.add_edges_from((names[j], names[i]) for j, i in found.edges() if i != j)
    _log.info(_description(path, graph, names))
    return graph.to_directed()


def _description(path: Path, graph: nx.Graph, names: dict[str, str]) -> str:
    first, *others = graph
    span = f"{first} to {others[-1]}" if others else first
    text = f"{path.name}: subsystems: {len(graph):,} ({span}); "
    text += f"{'directed' if graph.is_directed() else 'two-way'} edges: {len(graph.edges):,}"
    if (islands := nx.number_connected_components(graph.to_undirected())) > 1:
        text += f"; islands: {islands:,}"
    changed = {label: name for label, name in names.items() if name != label}
    if len(changed) == len(names) and all(name == f"s{label}" for label, name in changed.items()):
        return f"{text}; each label N is named sN"
    return "\n  ".join(
        [text, *(f"{label!r:.80} is named {name}" for label, name in changed.items())]
    )
