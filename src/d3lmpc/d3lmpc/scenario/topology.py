"""The `topology` section: the graph of subsystems."""

import math
from typing import Literal, Self

import networkx as nx
import numpy as np
from pydantic import Field, model_validator

from d3lmpc.files.graphs.names import ros_names
from d3lmpc.files.graphs.read import READERS, read_graph
from d3lmpc.scenario.base import MOST_SUBSYSTEMS, Count, File, Section, Seed
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network

GENERATED = ("chain", "ring", "grid", "tree", "random")


class Topology(Section):
    kind: Literal["chain", "ring", "grid", "tree", "random", "file", "none"] = "chain"
    """A `grid` is as square as `n` allows, a `tree` is binary, and `random` is connected, with at
    most three links each. `none` has no edges."""
    n: Count = Field(64, ge=1, le=MOST_SUBSYSTEMS)
    """The number of subsystems."""
    seed: Seed = 0
    """Draws the `random` graph."""
    file: File | None = None
    """An edge list, a GraphML file or a MATPOWER case. It needs `kind: file`, and rules out `n`,
    `names` and `seed`."""
    directed: bool = False
    """Whether each edge of an edge list acts only from its source to its target."""
    names: list[str] | None = Field(None, min_length=1, max_length=MOST_SUBSYSTEMS)
    """The subsystems' names, in place of `n` and of `s0`, `s1`, ..."""
    edges: list[tuple[str, str]] = Field(default_factory=list)
    """Further edges, as in `[[s0, s5], [s5, s0]]`. The first of each pair acts on the second."""

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if self.kind != "file":
            if misplaced := self.model_fields_set & {"file", "directed"}:
                raise ValueError(f"{min(misplaced)} needs kind: file, not kind: {self.kind}")
            if self.names is not None and "n" in self.model_fields_set:
                raise ValueError("names gives the number of subsystems; remove n")
            if self.names is not None and len({n.lower() for n in self.names}) < len(self.names):
                raise ValueError("names must differ, and by more than case")
            if self.names is not None and list(ros_names(self.names).values()) != self.names:
                raise ValueError(
                    "each of names must start with a letter, and have only letters, digits and "
                    "single underscores between them"
                )
            return self
        if self.file is None:
            raise ValueError("kind: file needs a file")
        if misplaced := self.model_fields_set & {"n", "seed", "names"}:
            raise ValueError(f"the file gives the whole graph; remove {min(misplaced)}")
        if "directed" in self.model_fields_set and self.file.suffix.lower() in READERS:
            raise ValueError("directed applies to an edge list only")
        return self

    def graph(self) -> nx.DiGraph:
        """Nodes are the subsystems' names, in order. An edge (j, i) says that j drives i."""
        if self.file is not None:
            graph = read_graph(self.file, self.directed, MOST_SUBSYSTEMS)
        else:
            names = self.names or [f"s{i}" for i in range(self.n)]
            links = nx.empty_graph(names)
            links.add_edges_from((names[j], names[i]) for j, i in self._links(len(names)) if i != j)
            graph = links.to_directed()
        if unknown := {name for edge in self.edges for name in edge} - set(graph):
            raise InputError(f"topology.edges: there is no subsystem {min(unknown)}")
        graph.add_edges_from((j, i) for j, i in self.edges if i != j)
        return graph

    def over(self, own: Network) -> nx.DiGraph:
        """The graph of a plant that brings its `own`. Only a given kind replaces its edges."""
        given, count = self.model_fields_set, len(own.names)
        changes: dict[str, object] = {} if "n" in given else {"n": count}
        changes |= {} if "kind" in given else {"kind": "none"}
        graph = self.model_copy(update=changes).graph()
        if len(graph) != count:
            raise InputError(f"topology gives {len(graph)} subsystems, but the plant has {count}")
        if "kind" not in given:
            names = dict(zip(own.names, graph, strict=True))
            graph.add_edges_from((names[j], names[i]) for j, i in own.graph.edges)
        return graph

    def _links(self, n: int) -> list[tuple[int, int]]:
        if self.kind == "none":
            return []
        if self.kind == "grid":
            width = math.ceil(n / math.isqrt(n))
            across = [(i - 1, i) for i in range(n) if i % width]
            return across + [(i - width, i) for i in range(width, n)]
        if self.kind == "tree":
            return [((i - 1) // 2, i) for i in range(1, n)]
        if self.kind == "random":
            return _random_links(n, self.seed)
        return [(i - 1, i) for i in range(1, n)] + [(n - 1, 0)] * (self.kind == "ring")


def _random_links(n: int, seed: int) -> list[tuple[int, int]]:
    """A random tree and up to n / 8 more links. At most three each keep neighbourhoods small."""
    random, graph, open_ends = np.random.default_rng(seed), nx.empty_graph(n), [0]

    def link(j: int, i: int) -> None:
        graph.add_edge(j, i)
        for full in (k for k in {i, j} if graph.degree[k] == 3):
            open_ends.remove(full)

    for i in range(1, n):
        open_ends.append(i)
        link(open_ends[random.integers(len(open_ends) - 1)], i)
    for _ in range(n // 8):
        j, i = (open_ends[k] for k in random.choice(len(open_ends), 2, replace=False))
        link(j, i)
    return list(graph.edges)
