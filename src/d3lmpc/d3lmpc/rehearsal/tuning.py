"""Chooses the graph and the settings together."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np

from d3lmpc.rehearsal.missing_edges import Edge, with_edges
from d3lmpc.rehearsal.search import Search, Trial
from d3lmpc.rehearsal.settings import SEARCH
from d3lmpc.rehearsal.verdict import Rehearsal
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.diagnosis import ShortHistoryError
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
    problem: Problem,
    recordings: Mapping[str, Recording],
    runs: Sequence[Path],
    free: Collection[str],
    may_add_edges: bool,
    on_trial: Callable[[], None],
) -> Tuning:
    """`free` are the settings that may change. Raises DataError if no loop can be shown to work."""
    rehearsal, group = Rehearsal(problem, recordings, runs, may_add_edges), problem.group()
    given, settings = problem.dead_times_given(), group.settings
    if settings.solver == "fast" and not settings.has_terminal_set:
        found = rehearsal.dead_times | given
        settings = settings.with_dead_times({i: found.get(i, 0) for i in group.network.names})
    if fault := rehearsal.nonlinearity_fault():
        raise DataError(fault)
    missing, searches = rehearsal.missing_edges, list[Search]()

    def search_with(edges: list[Edge]) -> Search:
        network = with_edges(group.network, edges)
        searches.append(Search(rehearsal, network, group.objectives, recordings, on_trial))
        return searches[-1]

    def tuned(edges: list[Edge], search: Search | None = None) -> Tuning | None:
        search = search or search_with(edges)
        chosen = search.choose(settings, free)
        return None if chosen is None else Tuning(chosen, search, edges, rehearsal)

    joining = _joining(group.network, missing)
    edges = joining + [edge for edge in _into_risks(group, missing) if edge not in joining]
    best = tuned(edges)
    if best is None and edges != joining:
        best = tuned(edges := joining)
    locality = 0 if best is None else best.chosen.settings.locality
    if needed := [edge for edge in missing if edge.is_needed(searches[-1].network, locality)]:
        edges = edges + needed
        best = tuned(edges) or best
    if len(edges) < len(missing):
        search = search_with(missing)
        if best is None or _is_worth_its_edges(search, best):
            best = tuned(missing, search) or best
    if best is None:
        # Only the most promising of those that settle are judged.
        trials = [trial for own in searches for trial in own.trials.values() if trial.failure]
        raise DataError(_why_not(trials, rehearsal.doubts))
    return best


def _is_worth_its_edges(search: Search, best: Tuning) -> bool:
    rival = best.search.cheapest or best.chosen
    cost = search.cost_beside(search.trial(best.chosen.settings), rival)
    return SEARCH.price_of_edges * cost < rival.cost


def _into_risks(group: Group, missing: list[Edge]) -> list[Edge]:
    """A margin is as wide as its subsystem's errors, and is kept only by inputs that it knows of.

    What each such edge is worth shows over thousands of steps, and not in a rehearsal.
    """
    return [edge for edge in missing if np.isfinite(group.objectives[edge.driven].x_risk).any()]


def _joining(network: Network, missing: list[Edge]) -> list[Edge]:
    """The strongest of the missing edges that join what the graph leaves apart, both ways."""
    parts = nx.utils.UnionFind(network.names)
    for source, driven in network.graph.edges:
        parts.union(source, driven)
    links = set()
    for edge in sorted(missing, key=lambda edge: edge.after**2 - edge.before**2):
        if parts[edge.source] != parts[edge.driven]:
            parts.union(edge.source, edge.driven)
            links.add(frozenset(edge[:2]))
    return [edge for edge in missing if frozenset(edge[:2]) in links]


def _why_not(trials: list[Trial], doubts: Sequence[str]) -> str:
    """What stopped most of the trials that got the furthest, and what is wrong with the log."""
    text = f"none of the {len(trials)} settings tried gives a loop that works"
    learned = [trial for trial in trials if trial.refusal is None]
    # A longer history has been tried too, so what stopped that says more.
    refused = [t for t in trials if t.refusal and t.refusal is not ShortHistoryError]
    if own_cure := [t for t in learned if t.verdict and not t.verdict.tunable]:
        return f"{text}: {_usual_failure(own_cure)}"
    if not learned:
        longest = max(trials, key=lambda trial: trial.settings.history)
        return f"{text}: {_usual_failure(refused or [longest])}"
    furthest = [trial for trial in learned if trial.costs] or learned
    text += f": with {len(learned)}, {_usual_failure(furthest).partition(';')[0]}"
    if doubts:
        return f"{text}, and {doubts[0]}"
    if refused:
        return f"{text}, and the log cannot serve the others: {_usual_failure(refused)}"
    return f"{text}; record more samples with more dither, or measure more states"


def _usual_failure(trials: list[Trial]) -> str:
    """In the words of the least demanding trial that it stopped."""

    def cause(trial: Trial) -> str:
        return re.sub(r"[0-9.,e+%-]*[0-9]", "", str(trial.failure))

    counts = Counter(map(cause, trials))
    return str(min(trials, key=lambda t: (-counts[cause(t)], t.settings.depth)).failure)
