"""Finds in the whole log which subsystems drive which. No node could: each hears only a few."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from d3lmpc.rehearsal.settings import MODEL
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.identification.arx import has_rows_for, information_criterion
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network

_ORDERS = (1, 2, 3)


class Edge(NamedTuple):
    """With the signals of `source`, the one-step error of `driven` falls from `before` to `after`.

    Errors are shares of the change, for the state that gains the most.
    """

    source: str
    driven: str
    before: float
    after: float

    def is_needed(self, network: Network, locality: int) -> bool:
        """Whether the source matters, and is too far away for `driven` to learn from it."""
        matters = self.before > max(IDENTIFICATION.small_error, self.after / MODEL.needed)
        return matters and self.source not in network.sources(self.driven, locality)


def missing_edges(table: SignalTable) -> list[Edge]:
    """The edges that the data show and the table's network lacks."""
    known = np.nan_to_num(table.values)
    owners = np.zeros(known.shape[1], dtype=np.int64)
    for number, name in enumerate(table.network.names):
        owners[table.columns([name])] = number
    edges = []
    for name in table.network.names:
        searches = [_Search(table, known, owners, name, order) for order in _ORDERS]
        edges += min(searches, key=lambda search: search.criterion).edges
    return edges


def with_edges(network: Network, edges: Iterable[Edge]) -> Network:
    added = [(edge.source, edge.driven) for edge in edges]
    return Network(network.sizes, [*network.graph.edges, *added], network.couplings)


class _Search:
    """Adds the best source for as long as it pays, at one order."""

    def __init__(
        self, table: SignalTable, known: Floats, owners: Ints, name: str, order: int
    ) -> None:
        self._table, self._known, self._owners = table, known, owners
        self._name, self._order = name, order
        sources = table.network.incoming(name, 1)
        # Every order is judged on the same rows, if the episodes are long enough for that.
        self._rows = table.rows(table.columns(sources), _ORDERS[-1])
        self.edges: list[Edge] = []
        self.criterion, errors = self._fit(sources)
        while errors is not None and len(self.edges) < MODEL.added_edges:
            fits = {j: self._fit([*sources, j]) for j in self._candidates(errors, sources)}
            source = min(fits, key=lambda j: fits[j][0], default=None)
            if source is None or (fewer := fits[source][1]) is None:
                break
            explained = errors.var(axis=0) - fewer.var(axis=0)
            if fits[source][0] >= self.criterion or explained.max() < MODEL.least_share**2:
                break
            before, after = (float(e[:, explained.argmax()].std()) for e in (errors, fewer))
            self.edges.append(Edge(source, name, before, after))
            (self.criterion, errors), sources = fits[source], [*sources, source]
        # An early choice may only have stood in for later ones.
        for edge in self.edges[:-1]:
            others = [source for source in sources if source != edge.source]
            criterion, more = self._fit(others)
            if more is None or errors is None:
                break
            lost = (more.var(axis=0) - errors.var(axis=0)).max()
            if criterion <= self.criterion or lost < MODEL.least_share**2:
                self.edges.remove(edge)
                self.criterion, errors, sources = criterion, more, others

    def _fit(self, sources: Sequence[str]) -> tuple[float, Floats | None]:
        """The information criterion, and the errors as shares of the change, if rows suffice."""
        table, rows = self._table, self._rows
        known = self._known[:, table.columns(sources)]
        unknowns = 1 + self._order * known.shape[1]
        if not has_rows_for(len(rows), unknowns):
            return math.inf, None
        fit = table.fit(self._name, rows, (known, range(1, self._order + 1)))
        change = table.change(self._name, rows)
        variance = fit.variance / change**2 + (MODEL.least_share / 10) ** 2
        return information_criterion(variance, unknowns, len(rows)), fit.errors / change

    def _candidates(self, errors: Floats, sources: Sequence[str]) -> list[str]:
        names = self._table.network.names
        if errors.std(axis=0).max() < MODEL.least_share:
            return []
        placed = np.zeros((len(self._known), 2 * errors.shape[1]))
        placed[self._rows - 1, : errors.shape[1]] = errors
        placed[self._rows - 2, errors.shape[1] :] = errors
        closeness = np.abs(placed.T @ self._known).max(axis=0)
        closest = np.argsort(-closeness)[: 20 * MODEL.candidates]
        ranked = dict.fromkeys(self._owners[closest].tolist())
        return [names[k] for k in ranked if names[k] not in sources][: MODEL.candidates]
