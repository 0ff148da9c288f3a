"""A sparse ARX model of the whole network, with each subsystem's order and reach from the data."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse

from d3lmpc.rehearsal.settings import MODEL
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.arx import (
    ArxFit,
    Fitter,
    fit_arx,
    has_rows_for,
    information_criterion,
    regressors,
    shrunk_arx,
)
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats, Ints, triangular_factor


class Structure(NamedTuple):
    """A subsystem's next states follow from `order` rows of the signals of `sources`."""

    sources: tuple[str, ...]
    order: int


class Model:
    """The next states from the last `order` rows of a table, in that table's units."""

    def __init__(
        self, table: SignalTable, structures: dict[str, Structure], fits: dict[str, ArxFit]
    ) -> None:
        self.table, self.structures, self.fits = table, structures, fits
        self.order = max(structure.order for structure in structures.values())
        width, blocks = table.values.shape[1], []
        for name, (sources, order) in structures.items():
            places = (width * np.arange(order)[:, None] + table.columns(sources)).ravel()
            weights = fits[name].weights[1:].T
            starts = len(places) * np.arange(len(weights) + 1)
            entries = weights.ravel(), np.tile(places, len(weights)), starts
            blocks.append(scipy.sparse.csr_array(entries, (len(weights), self.order * width)))
        self._weights = scipy.sparse.vstack(blocks, format="csr")
        self._constant = np.concatenate([fits[name].weights[0] for name in structures])

    def next_states(self, past: Floats) -> Floats:
        """`past` holds the newest row first."""
        return np.asarray(self._constant + self._weights @ past.ravel())

    def growth(self) -> float:
        """The spectral radius by power iteration: a free motion's factor in each step."""
        states, steps = self.table.all_states, MODEL.growth_steps
        past = np.zeros((self.order, self.table.values.shape[1]))
        past[:, states] = np.random.default_rng(0).normal(size=(self.order, len(states)))
        logarithms = np.zeros(2 * steps)
        for step in range(2 * steps):
            past[1:], past[0, states] = past[:-1].copy(), self._weights @ past.ravel()
            if not (size := np.linalg.norm(past)):
                return 0.0
            past /= size
            logarithms[step] = math.log(size)
        # The window keeps out the phase of an oscillation.
        return math.exp(np.average(logarithms[steps:], weights=np.hanning(steps)))

    def errors(self, steps: int) -> Floats:
        """The first so many one-step errors on the log, repeated if it is shorter."""
        own = [fit.errors for fit in self.fits.values()]
        return np.hstack([errors[np.arange(steps) % len(errors)] for errors in own])

    def error_share(self, name: str) -> float:
        """The one-step error of the worst predicted state, as a share of its change."""
        rows, _, errors, _ = self.fits[name]
        return float((errors.std(axis=0) / self.table.change(name, rows)).max())


def best_model(table: SignalTable) -> Model:
    """The work for one subsystem does not depend on the size of the network."""
    network = table.network
    graph, everyone = network.graph.to_undirected(as_view=True), network.names
    structures = {}
    is_small = table.values.shape[1] <= MODEL.few_signals
    as_one = [_Search(table, everyone, everyone)] if is_small else []
    for name in everyone:
        searches = [_Search(table, sources, [name]) for sources in _reaches(table, graph, name)]
        structures[name] = _best(name, searches + as_one)
    model = fit(table, structures)
    for name, (rows, weights, *_) in model.fits.items():
        needed = max(MODEL.least_noisy_rows, IDENTIFICATION.rows_per_unknown * len(weights))
        if len(rows) < needed and model.error_share(name) > IDENTIFICATION.clean:
            raise DataError(
                f"{name} has too few samples to judge a loop by: {len(rows)} noisy steps, where "
                f"{needed} are the least; record several times as many"
            )
    return model


def described_model(table: SignalTable, period: float) -> Model:
    """Of an arm whose joints accelerate just as they are commanded. It is fitted to nothing."""
    step = np.array([[1, 0], [period, 1], [period**2 / 2, period]])
    structures, fits = {}, {}
    for name in table.network.names:
        std = table.std[table.columns([name])]
        weights = np.zeros((1 + len(std), 2))
        weights[[1, 2, -1]] = step * std[[0, 1, -1], None] / std[:2]
        structures[name] = Structure((name,), 1)
        fits[name] = ArxFit(np.zeros(0, np.int64), weights, np.zeros((0, 2)))
    return Model(table, structures, fits)


def without_spurious_poles(build: Callable[[Fitter], Model]) -> Model:
    """The least-squares model, unless one that predicts as well is more stable.

    Past rows nearly repeat each other, so rare errors such as a late command can give them large
    weights. Those can make an unstable pole that a zero nearly cancels. The plant has no such pole,
    and no controller could hold it. A ridge on those weights removes it, and leaves a true one.
    """
    plain = build(fit_arx)
    if (growth := plain.growth()) <= MODEL.growth:
        return plain
    shrunk = build(shrunk_arx)
    return shrunk if MODEL.growth * shrunk.growth() < growth else plain


def fit(table: SignalTable, structures: dict[str, Structure], before: float = math.inf) -> Model:
    """The model of these structures, fitted to the table's rows `before` that one."""

    def build(fitter: Fitter) -> Model:
        fits = {}
        for name, (sources, order) in structures.items():
            columns = table.columns(sources)
            rows = table.rows(columns, order)
            fits[name] = table.fit(name, rows[rows < before], table.past(columns, order), by=fitter)
        return Model(table, structures, fits)

    return without_spurious_poles(build)


def bootstrap_models(model: Model, pairs: int) -> list[Model]:
    """Models that fit the log about as well: of a higher order, and off by their own uncertainty.

    Each pair is the fit to the log with its errors' signs drawn anew, and the mirror image of that.
    """
    drawn = cache(partial(_bootstrap_models, model, pairs))

    def build(number: int, fitter: Fitter) -> Model:
        return drawn(fitter)[number]

    return [without_spurious_poles(partial(build, number)) for number in range(2 * pairs)]


def _bootstrap_models(model: Model, pairs: int, fitter: Fitter) -> list[Model]:
    table, structures = model.table, {}
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, len(table.values)))
    drawn: list[dict[str, ArxFit]] = [{} for _ in range(2 * pairs)]
    for name, (sources, order) in model.structures.items():
        columns = table.columns(sources)
        while order < MODEL.bootstrap_order and _affordable(table, columns, order + 1):
            order += 1
        past = table.past(columns, order)
        rows, weights, errors, ridge = table.fit(name, table.rows(columns, order), past, by=fitter)
        redrawn = np.hstack([errors * own[rows, None] for own in signs])
        shifts = fit_arx(redrawn, rows, past, ridge=ridge).weights
        for fits, shift in zip(
            drawn, np.hsplit(np.hstack([shifts, -shifts]), 2 * pairs), strict=True
        ):
            fits[name] = ArxFit(rows, weights + shift, errors, ridge)
        structures[name] = Structure(sources, order)
    return [Model(table, structures, fits) for fits in drawn]


def _affordable(table: SignalTable, columns: Ints, order: int) -> bool:
    """Short episodes lose rows with each further order, and half of them must be left."""
    unknowns, rows = 1 + order * len(columns), len(table.rows(columns, order))
    enough = has_rows_for(rows, unknowns) and 2 * rows >= len(table.rows(columns, 1))
    return enough and unknowns <= MODEL.unknowns


def _reaches(table: SignalTable, graph: nx.Graph, name: str) -> Iterator[list[str]]:
    """The subsystem with its in-neighbours, and then with all within more and more hops."""
    network = table.network
    sources = network.incoming(name, 1)
    yield sources
    for hops in range(1, MODEL.hops + 1):
        wider = network.ordered(nx.single_source_shortest_path_length(graph, name, hops))
        if len(wider) > len(sources):
            yield (sources := wider)


class _Search:
    """Every order for one set of sources, from one factorisation."""

    def __init__(self, table: SignalTable, sources: Sequence[str], names: Sequence[str]) -> None:
        self.sources, columns = tuple(sources), table.columns(sources)
        self._width, self.rows = len(columns), len(table.rows(columns, 1))
        self.most = int(self.rows > 1 + self._width)
        while 0 < self.most < MODEL.order and _affordable(table, columns, self.most + 1):
            self.most += 1
        rows = table.rows(columns, max(self.most, 1))
        self._count, self._left = len(rows), {}
        if not self.most:
            return
        states = [table.states(name) for name in names]
        past = regressors(rows, table.past(columns, self.most))
        factor = triangular_factor(
            np.hstack([past, table.values[np.ix_(rows, np.concatenate(states))]])
        )
        # Row k of this holds the squared errors that the first k regressors leave.
        left = np.cumsum(factor[::-1, past.shape[1] :] ** 2, axis=0)[::-1]
        parts = np.hsplit(left, np.cumsum([len(own) for own in states[:-1]], dtype=int))
        self._left = dict(zip(names, parts, strict=True))

    def criterion(self, name: str, order: int) -> float:
        unknowns = 1 + order * self._width
        variance = self._left[name][unknowns] / (self._count - unknowns)
        return information_criterion(variance.clip(IDENTIFICATION.rounding**2), unknowns, self.rows)


def _best(name: str, searches: Sequence[_Search]) -> Structure:
    scored = [
        (search.criterion(name, order), Structure(search.sources, order))
        for search in searches
        for order in range(1, search.most + 1)
    ]
    if not scored:
        raise DataError(f"{name} and its neighbours have too few samples in common for a model")
    return min(scored)[1]
