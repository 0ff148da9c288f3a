"""Checks a scenario's couplings against its network."""

import logging
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import networkx as nx

from d3lmpc.scenario.coupling_keys import SIGNAL, CouplingKeys
from d3lmpc.scenario.load import suggestion
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.capabilities import require_fixed_safe_inputs
from d3lmpc_core.problem.coupling import Coupling, Term
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective

_KINDS = {"x": "states", "u": "inputs", "d": "disturbances"}
_log = logging.getLogger("d3lmpc")


def with_couplings(
    network: Network, given: Sequence[CouplingKeys], optional: Collection[str] = ()
) -> Network:
    """The network with these couplings, each checked against its signals and edges."""
    couplings = []
    for number, keys in enumerate(given):
        try:
            couplings += [
                _coupling(network, terms, keys, optional) for terms in _sums(network, keys)
            ]
        except InputError as error:
            raise InputError(f"couplings.{number}: {error}") from None
    return Network(network.sizes, network.graph.edges, couplings) if couplings else network


def with_shared_limits(
    network: Network, objectives: Mapping[str, Objective], allotted: bool
) -> Network:
    """The network with what its shared limits must know, and a warning of each that may not hold.

    They are `allotted` where the plant does not wait for the commands.
    """
    require_fixed_safe_inputs(network, objectives)
    joined = nx.Graph()
    for own in network.shared_limits_on(network.names):
        nx.add_star(joined, own.parties)
    depths: dict[str, int] = {}
    for names in nx.connected_components(joined):
        reach = max(nx.single_source_shortest_path_length(joined, min(names)).values())
        depths |= dict.fromkeys(names, min(2 * reach, len(names) - 1))
    couplings = []
    for own in network.couplings:
        safe = (float(objectives[term.subsystem].u_safe[term.number]) for term in own.terms)
        couplings.append(
            replace(own, safe=tuple(safe), depth=depths[own.keeper]) if own.is_shared_limit else own
        )
    shared = [own for own in couplings if own.is_shared_limit]
    if unsafe := [own for own in shared if not own.holds_when_safe]:
        _log.warning(
            f"the safe inputs break the limit on {_first_of(unsafe)}, with a sum of "
            f"{unsafe[0].safe_sum():g}, so it cannot hold through a fault; change limits.u_safe"
        )
    if tied := [
        own for own in shared if allotted and own.holds_when_safe and not own.allotted_sides
    ]:
        _log.warning(
            f"in real time, the limits on {_first_of(tied)} bind the plans but not every command, "
            "since they would break whenever one subsystem dropped to its safe input"
        )
    return Network(network.sizes, network.graph.edges, couplings) if shared else network


def _first_of(couplings: Sequence[Coupling]) -> str:
    return str(couplings[0]) + f" and on {len(couplings) - 1} more sums" * (len(couplings) > 1)


def _sums(network: Network, keys: CouplingKeys) -> Iterator[Mapping[str, float]]:
    """The terms of each coupling that these keys stand for."""
    if keys.terms is not None:
        yield keys.terms
        return
    for j, i in network.graph.edges:
        if not network.graph.has_edge(i, j) or network.position[j] < network.position[i]:
            yield {f"{i}.{keys.each_edge}": 1.0, f"{j}.{keys.each_edge}": -1.0}


def _coupling(
    network: Network, factors: Mapping[str, float], keys: CouplingKeys, optional: Collection[str]
) -> Coupling:
    terms = tuple(_term(network, *given) for given in factors.items())
    if all(term.kind == "d" for term in terms):
        raise InputError(f"no input moves {', '.join(factors)}; add a state or an input as a term")
    return Coupling(
        keeper=_keeper(network, list(dict.fromkeys(term.subsystem for term in terms)), optional),
        terms=terms,
        target=keys.target,
        weight=keys.weight,
        low=-math.inf if keys.min is None else keys.min,
        high=math.inf if keys.max is None else keys.max,
        soft=math.inf if keys.soft is None else keys.soft,
    )


def _term(network: Network, signal: str, factor: float) -> Term:
    if not (match := re.fullmatch(rf"(.+)\.{SIGNAL}", signal)):
        raise InputError(f"a term is a signal, such as s0.x0, s0.u0 or s0.d0, not {signal!r:.60}")
    name, kind, number = match[1], match[2], int(match[3])
    if name not in network.sizes:
        raise InputError(f"there is no subsystem {name}; {suggestion(name, network.names)}")
    if number >= (count := getattr(network.sizes[name], _KINDS[kind])):
        raise InputError(f"there is no {signal}: {name} has {count} {_KINDS[kind]}, counted from 0")
    if not factor:
        raise InputError(f"the factor on {signal} is zero; remove that term")
    return Term(name, number, factor, kind)


def _keeper(network: Network, names: Sequence[str], optional: Collection[str]) -> str:
    """A direct neighbour of all these subsystems: one of them if it can be, and not optional."""
    graph = network.graph
    around = [{name, *graph.pred[name], *graph.succ[name]} for name in names]
    common = set.intersection(*around)
    if not common:
        raise InputError(
            f"{', '.join(names[:5])} have no common neighbour; the terms must be of subsystems "
            "that share an edge with one and the same, or add that with topology.edges"
        )
    candidates = [name for name in names if name in common] + network.ordered(common - set(names))
    return min(candidates, key=lambda name: name in optional)
