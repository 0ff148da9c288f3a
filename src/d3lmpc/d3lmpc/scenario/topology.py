"""The `topology` section: the graph of subsystems."""

import math
from typing import Literal, Self

import networkx as nx
import numpy as np
from pydantic import Field, model_validator

from d3lmpc.files.graphs.read import READERS, read_graph
from d3lmpc.scenario.base import MOST_SUBSYSTEMS, Count, File, Section, Seed

GENERATED = ("chain", "ring", "grid", "tree", "random")


class Topology(Section):
    kind: Literal["chain", "ring", "grid", "tree", "random", "file"] = "chain"
    n: Count = Field(64, ge=1, le=MOST_SUBSYSTEMS)
    seed: Seed = 0
    file: File | None = None
    directed: bool = False

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if self.kind != "file":
            if misplaced := self.model_fields_set & {"file", "directed"}:
                raise ValueError(f"{min(misplaced)} needs kind: file, not kind: {self.kind}")
            return self
        if self.file is None:
            raise ValueError("kind: file needs a file")
        if misplaced := self.model_fields_set & {"n", "seed"}:
            raise ValueError(f"the file gives the whole graph; remove {min(misplaced)}")
        if "directed" in self.model_fields_set and self.file.suffix.lower() in READERS:
            raise ValueError("directed applies to an edge list only")
        return self

    def graph(self) -> nx.DiGraph:
        """Nodes are the subsystems' names, in order. An edge (j, i) says that j drives i."""
        if self.file is not None:
            return read_graph(self.file, self.directed, MOST_SUBSYSTEMS)
        graph = nx.empty_graph(f"s{i}" for i in range(self.n))
        graph.add_edges_from((f"s{j}", f"s{i}") for j, i in self._links() if i != j)
        return graph.to_directed()

    def _links(self) -> list[tuple[int, int]]:
        n = self.n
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
