"""Reads GraphML."""

import warnings
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx

from d3lmpc.files.text_files import read_text
from d3lmpc_core.errors import InputError


def read_graphml(path: Path, most_bytes: int) -> nx.Graph:
    """Nodes are their labels if each has its own, as in yEd, Gephi and igraph, or else ids."""
    text = read_text(path, most_bytes).lstrip()
    if "<!ENTITY" in text:
        raise InputError(f"{path} declares XML entities, which a graph has no need of")
    try:
        # NetworkX warns of ports and untyped attributes, and neither is used here.
        with warnings.catch_warnings(action="ignore"):
            graph = nx.parse_graphml(text)
    except (
        ParseError,
        nx.NetworkXError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise InputError(f"{path} is not valid GraphML: {error}") from None
    for key in ("label", "name"):
        labels = {node: str(label or "").strip() for node, label in graph.nodes(data=key)}
        if len(set(labels.values()) - {""}) == len(graph):
            return nx.relabel_nodes(graph, labels)
    return graph
