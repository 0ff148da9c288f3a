"""Chooses the graph and the settings together."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import networkx as nx

from d3lmpc.rehearsal.drivers import Edge, with_edges
from d3lmpc.rehearsal.search import Search, Trial
from d3lmpc.rehearsal.settings import SEARCH
from d3lmpc.rehearsal.verdict import Rehearsal
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network


class Tuning(NamedTuple):
    """The `chosen` trial of `search`, whose network has the `edges` that the given one lacks."""

    chosen: Trial
    search: Search
    edges: list[Edge]
    rehearsal: Rehearsal


def tune_loop(
    group: Group,
    recordings: Mapping[str, Recording],
    free: Collection[str],
    may_add_edges: bool,
    on_trial: Callable[[], None],
) -> Tuning:
    """`free` are the settings that may change. Raises DataError if no loop can be shown to work."""
    rehearsal = Rehearsal(group.network, recordings, may_add_edges)
    if fault := rehearsal.nonlinearity_fault():
        raise DataError(fault)
    missing, searches = rehearsal.missing_edges, list[Search]()

    def search_with(edges: list[Edge]) -> Search:
        network = with_edges(group.network, edges)
        searches.append(Search(rehearsal, network, group.objectives, recordings, on_trial))
        return searches[-1]

    def tuned(edges: list[Edge], search: Search | None = None) -> Tuning | None:
        search = search or search_with(edges)
        chosen = search.choose(group.settings, free)
        return None if chosen is None else Tuning(chosen, search, edges, rehearsal)

    edges = _joining(group.network, missing)
    best = tuned(edges)
    locality = 0 if best is None else best.chosen.settings.locality
    if needed := [edge for edge in missing if edge.is_needed(searches[0].network, locality)]:
        edges = edges + needed
        best = tuned(edges) or best
    if len(edges) < len(missing):
        search = search_with(missing)
        if best is None or SEARCH.price_of_edges * search.trial(best.chosen.settings).cost < min(
            trial.cost for trial in best.search.trials.values()
        ):
            best = tuned(missing, search) or best
    if best is None:
        raise DataError(_why_not([trial for s in searches for trial in s.trials.values()]))
    return best


def _joining(network: Network, missing: list[Edge]) -> list[Edge]:
    """The strongest of the missing edges that join what the graph leaves apart, both ways."""
    parts = nx.utils.UnionFind(network.names)
    for driver, driven in network.graph.edges:
        parts.union(driver, driven)
    links = set()
    for edge in sorted(missing, key=lambda edge: edge.after**2 - edge.before**2):
        if parts[edge.driver] != parts[edge.driven]:
            parts.union(edge.driver, edge.driven)
            links.add(frozenset(edge[:2]))
    return [edge for edge in missing if frozenset(edge[:2]) in links]


def _why_not(trials: list[Trial]) -> str:
    """The failure of the trial that got the furthest."""
    judged = [trial for trial in trials if trial.verdict and trial.verdict.of_the_data]
    learned = [trial for trial in trials if trial.learned]
    text = f"none of the {len(trials)} settings tried gives a loop that works"
    if judged or not learned:
        # Of the refusals, that of the least demanding settings says what the log lacks.
        trial = judged[0] if judged else min(trials, key=lambda trial: trial.settings.depth)
        return f"{text}: {trial.failure}"
    refused = next((trial for trial in trials if not trial.learned), None)
    text += f": with {len(learned)} the loop fails in rehearsal"
    if refused is not None:
        return f"{text}, and the log cannot serve the others: {refused.failure}"
    return f"{text}; record more samples with more dither, measure more states, or raise cost.r"
