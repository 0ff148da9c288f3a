"""Checks a scenario's couplings against its network."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence

from d3lmpc.scenario.coupling_keys import SIGNAL, CouplingKeys
from d3lmpc.scenario.load import suggestion
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.coupling import Coupling, Term
from d3lmpc_core.problem.network import Network

_KINDS = {"x": "states", "u": "inputs"}


def with_couplings(network: Network, given: Sequence[CouplingKeys]) -> Network:
    """The network with these couplings, each checked against its signals and edges."""
    couplings = []
    for number, keys in enumerate(given):
        try:
            couplings += [_coupling(network, terms, keys) for terms in _sums(network, keys)]
        except InputError as error:
            raise InputError(f"couplings.{number}: {error}") from None
    return Network(network.sizes, network.graph.edges, couplings) if couplings else network


def _sums(network: Network, keys: CouplingKeys) -> Iterator[Mapping[str, float]]:
    """The terms of each coupling that these keys stand for."""
    if keys.terms is not None:
        yield keys.terms
        return
    for j, i in network.graph.edges:
        if not network.graph.has_edge(i, j) or network.position[j] < network.position[i]:
            yield {f"{i}.{keys.each_edge}": 1.0, f"{j}.{keys.each_edge}": -1.0}


def _coupling(network: Network, factors: Mapping[str, float], keys: CouplingKeys) -> Coupling:
    kinds, terms = zip(*(_term(network, *given) for given in factors.items()), strict=True)
    if len(set(kinds)) > 1:
        raise InputError(f"the terms {', '.join(factors)} must be all states or all inputs")
    return Coupling(
        keeper=_keeper(network, list(dict.fromkeys(term.subsystem for term in terms))),
        kind=kinds[0],
        terms=terms,
        target=keys.target,
        weight=keys.weight,
        low=-math.inf if keys.min is None else keys.min,
        high=math.inf if keys.max is None else keys.max,
    )


def _term(network: Network, signal: str, factor: float) -> tuple[str, Term]:
    if not (match := re.fullmatch(rf"(.+)\.{SIGNAL}", signal)):
        raise InputError(
            f"a term is a state or an input, such as s0.x0 or s0.u0, not {signal!r:.60}"
        )
    name, kind, number = match[1], match[2], int(match[3])
    if name not in network.sizes:
        raise InputError(f"there is no subsystem {name}; {suggestion(name, network.names)}")
    if number >= (count := getattr(network.sizes[name], _KINDS[kind])):
        raise InputError(f"there is no {signal}: {name} has {count} {_KINDS[kind]}, counted from 0")
    if not factor:
        raise InputError(f"the factor on {signal} is zero; remove that term")
    return kind, Term(name, number, factor)


def _keeper(network: Network, names: Sequence[str]) -> str:
    """The first of these subsystems that is a direct neighbour of all the others."""
    graph = network.graph
    strangers = {
        i: [j for j in names if j != i and not (graph.has_edge(i, j) or graph.has_edge(j, i))]
        for i in names
    }
    keeper = min(names, key=lambda name: len(strangers[name]))
    if strangers[keeper]:
        raise InputError(
            f"{keeper} and {strangers[keeper][0]} are not neighbours; the terms must be of one "
            "subsystem and of others that share an edge with it"
        )
    return keeper
