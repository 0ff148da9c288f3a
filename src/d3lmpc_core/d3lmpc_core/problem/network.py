"""The directed graph of subsystems, and the neighbourhoods that the method uses."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import networkx as nx

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Layout
from d3lmpc_core.problem.coupling import Coupling


class Size(NamedTuple):
    """How many signals of each kind one subsystem has."""

    states: int
    inputs: int
    disturbances: int = 0

    @property
    def measured(self) -> int:
        return self.states + self.disturbances

    def of_kind(self, kind: str) -> int:
        """`kind` is the letter in a signal's name."""
        return self["xud".index(kind)]


class Network:
    """Named subsystems in a fixed order. An edge (j, i) says that j's state drives i's.

    `couplings` are the goals that neighbours share. They too decide who talks to whom.
    """

    def __init__(
        self,
        sizes: Mapping[str, Size],
        edges: Iterable[Sequence[str]],
        couplings: Iterable[Coupling] = (),
    ) -> None:
        self.sizes = {name: Size(*size) for name, size in sizes.items()}
        self.names = tuple(sizes)
        self.position = {name: position for position, name in enumerate(self.names)}
        if not self.names:
            raise InputError("a network needs at least one subsystem")
        for name, size in self.sizes.items():
            if size.states < 1 or min(size) < 0:
                raise InputError(f"{name} needs at least one state and no negative size: {size}")
        self.graph = nx.DiGraph()
        self.graph.add_nodes_from(self.names)
        for source, target in edges:
            if source not in sizes or target not in sizes:
                raise InputError(f"the edge {source} -> {target} names an unknown subsystem")
            if source != target:
                self.graph.add_edge(source, target)
        self._reversed = self.graph.reverse()
        self._found: dict[tuple[nx.DiGraph, str, int], list[str]] = {}
        self.couplings = tuple(couplings)
        self._coupled: dict[str, list[int]] = {}
        for number, coupling in enumerate(self.couplings):
            for name in coupling.parties:
                self._coupled.setdefault(name, []).append(number)

    def couplings_on(self, names: Iterable[str]) -> list[Coupling]:
        """Those that have a term of one of these subsystems, or are kept by one."""
        numbers = {number for name in names for number in self._coupled.get(name, ())}
        return [self.couplings[number] for number in sorted(numbers)]

    def couplings_kept_by(self, name: str) -> list[Coupling]:
        return [coupling for coupling in self.couplings_on([name]) if coupling.keeper == name]

    def ordered(self, names: Iterable[str]) -> list[str]:
        return sorted(names, key=self.position.__getitem__)

    def outgoing(self, name: str, hops: int) -> list[str]:
        """out(hops): the subsystems that `name` drives within so many edges, itself included."""
        return self._within(self.graph, name, hops)

    def incoming(self, name: str, hops: int) -> list[str]:
        """in(hops): the subsystems that drive `name` within so many edges, itself included."""
        return self._within(self._reversed, name, hops)

    def _within(self, graph: nx.DiGraph, name: str, hops: int) -> list[str]:
        """Kept, since relearning asks at every step."""
        if (key := (graph, name, hops)) not in self._found:
            self._found[key] = self.ordered(nx.single_source_shortest_path_length(*key))
        return self._found[key].copy()

    def patch(self, name: str, locality: int) -> list[str]:
        """The subsystems whose inputs take part in a response to `name`."""
        return self.outgoing(name, locality + 1)

    def ring(self, name: str, locality: int) -> list[str]:
        """The subsystems outside the patch that drive it."""
        patch = set(self.patch(name, locality))
        return self.ordered({j for i in patch for j in self.graph.predecessors(i)} - patch)

    def sources(self, name: str, locality: int) -> list[str]:
        """The subsystems whose recorded signals `name` learns from."""
        return self.ordered(self.patch(name, locality) + self.ring(name, locality))

    def partners(self, name: str, locality: int) -> list[str]:
        """The subsystems that `name` iterates with, itself included. The relation is mutual."""
        patch = self.patch(name, locality)
        reached = [c for c in self.couplings_on(patch) if not set(patch).isdisjoint(c.subsystems)]
        keepers = {coupling.keeper for coupling in reached}
        watched = {name}.union(*(kept.subsystems for kept in self.couplings_kept_by(name)))
        reaching = {j for i in watched for j in self.incoming(i, locality + 1)}
        return self.ordered({*patch, *keepers, *reaching})

    def heard(self, name: str, locality: int) -> list[str]:
        """Everyone that `name` ever listens to. All lie within `locality` + 2 hops."""
        around = *self.sources(name, locality), *self.partners(name, locality)
        return self.ordered({*around, *self.sharing_limits_with([name])})

    def shared_limits_on(self, names: Iterable[str]) -> list[Coupling]:
        return [coupling for coupling in self.couplings_on(names) if coupling.is_shared_limit]

    def sharing_limits_with(self, names: Iterable[str]) -> set[str]:
        return {j for coupling in self.shared_limits_on(names) for j in coupling.parties}

    def around(self, members: Iterable[str], locality: int) -> "Network":
        """The part of the network that `members` need to know."""
        known = self.ordered({j for name in members for j in self.heard(name, locality)})
        sizes, edges = {j: self.sizes[j] for j in known}, self.graph.subgraph(known).edges
        return Network(sizes, edges, self.couplings_on(known))

    def layout(self, kind: str, names: Iterable[str] | None = None) -> Layout:
        """The stacking of one field of `Size`, over `names` or the whole network."""
        chosen = self.names if names is None else names
        return Layout({name: getattr(self.sizes[name], kind) for name in chosen})

    def measured_signals(self, name: str) -> list[str]:
        size = self.sizes[name]
        states = [f"{name}.x{k}" for k in range(size.states)]
        return states + [f"{name}.d{k}" for k in range(size.disturbances)]

    def input_signals(self, name: str) -> list[str]:
        return [f"{name}.u{k}" for k in range(self.sizes[name].inputs)]
