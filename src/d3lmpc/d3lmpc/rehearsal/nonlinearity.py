"""What a linear model cannot show: a nonlinear response, and dry friction."""

from typing import NamedTuple

import numpy as np

from d3lmpc.rehearsal.excitation import Saturation, worst_saturation
from d3lmpc.rehearsal.model import Model, without_spurious_poles
from d3lmpc.rehearsal.settings import MODEL
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc_core.identification.arx import ArxFit, Fitter, fit_arx, has_rows_for
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats


class Nonlinearity(NamedTuple):
    """Nonlinear terms in `signal` make up `share` of a subsystem's change in one step."""

    subsystem: str
    signal: str
    share: float
    lowest: float
    highest: float


class Friction(NamedTuple):
    """While `speed` is far from zero, inputs have `gain` times their effect in the whole log.

    `sliding` models the plant in such moves. A drive that swings into `saturation` is weakest at
    its turns too. Then that is the cause, and its cure is the opposite one.
    """

    subsystem: str
    speed: str
    gain: float
    sliding: Model
    saturation: Saturation | None


def worst_nonlinearity(model: Model) -> Nonlinearity | None:
    """A long past can mimic a smooth nonlinearity on the log, so only short ones are fitted."""
    found = [
        nonlinearity
        for name, structure in model.structures.items()
        for order in range(1, min(structure.order, 2) + 1)
        for nonlinearity in _nonlinearities(model.table, name, order)
    ]
    return max(found, key=lambda nonlinearity: nonlinearity.share, default=None)


def _nonlinearities(table: SignalTable, name: str, order: int) -> list[Nonlinearity]:
    network = table.network
    columns = table.columns(network.incoming(name, 1))
    rows = table.rows(columns, order)
    if not has_rows_for(len(rows), 1 + order * len(columns) + 5):
        return []
    own, states = table.columns([name]), table.states(name)
    values, turned = table.values[:, own][rows - 1], table.uncentred(own) * table.std[own]
    terms = [values**2, values**3, values * np.abs(values)]
    terms += [np.sin(turned[rows - 1]), np.cos(turned[rows - 1])]
    stacked = np.hstack([table.values[np.ix_(rows, states)], *terms])
    linear = fit_arx(stacked, rows, table.past(columns, order))
    errors, rest = np.hsplit(linear.errors, [len(states)])
    signals, found = network.measured_signals(name) + network.input_signals(name), []
    before, change = errors.std(axis=0), table.change(name, rows, order)
    for k, signal in enumerate(signals):
        own_terms = rest[:, k :: len(own)], [0]
        after = fit_arx(errors, np.arange(len(rows)), own_terms).errors.std(axis=0)
        # Hidden states may be the cause of a smaller improvement.
        counts = after < IDENTIFICATION.improvement * before
        shares = np.sqrt((before**2 - after**2).clip(0)) / change * counts
        span = float(np.nanmin(turned[:, k])), float(np.nanmax(turned[:, k]))
        found.append(Nonlinearity(name, signal, float(shares.max()), *span))
    return found


def worst_friction(model: Model) -> Friction | None:
    """A joint that sticks and slips under dither seems weaker and better damped than it is."""
    states = {name: _friction_state(model, name) for name in model.fits}
    speeds = {name: state for name, state in states.items() if state is not None}
    if not speeds:
        return None

    def build(fitter: Fitter) -> Model:
        fits = {name: _sliding_fit(model, name, speeds, fitter) for name in speeds}
        return Model(model.table, model.structures, model.fits | fits)

    sliding, gains = without_spurious_poles(build), {}
    places = {name: speed - model.table.states(name)[0] for name, speed in speeds.items()}
    for name, place in places.items():
        large, usual = (_effects(own, name)[:, place] for own in (sliding, model))
        gains[name] = float(np.linalg.norm(large) / np.linalg.norm(usual))
    name = max(gains, key=gains.__getitem__)
    if gains[name] < MODEL.friction_gain:
        return None
    signal = f"{name}.x{places[name]}"
    return Friction(name, signal, gains[name], sliding, worst_saturation(model, [name]))


def _friction_state(model: Model, name: str) -> int | None:
    """The column of a state that answers the inputs less when it is near zero, if one does."""
    table, (sources, order), fit = model.table, model.structures[name], model.fits[name]
    if not table.network.sizes[name].inputs or model.error_share(name) < MODEL.frictionless_error:
        return None
    states, inputs = table.states(name), table.inputs(name)
    pushes = table.values[np.ix_(fit.rows - 1, inputs)] @ _effects(model, name)
    terms = pushes * np.minimum(np.abs(table.uncentred(states)[fit.rows - 1]), 1.0)
    rest = fit_arx(terms, fit.rows, table.past(table.columns(sources), order)).errors
    sizes = (np.linalg.norm(rest, axis=0) + 1e-6) * (fit.errors.std(axis=0) + 1e-300)
    evidence = (rest * fit.errors).sum(axis=0) / sizes
    return int(states[evidence.argmax()]) if evidence.max() > IDENTIFICATION.significant else None


def _sliding_fit(model: Model, name: str, speeds: dict[str, int], fitter: Fitter) -> ArxFit:
    """A fit to the steps in which the joint slides, with friction's own force taken out.

    With too few of those it is the fit to the whole log.
    """
    table, (sources, order), fit = model.table, model.structures[name], model.fits[name]
    own = table.uncentred(np.array([speeds[name]]))[:, 0]
    others = np.array([speeds[source] for source in sources if source in speeds])
    now, before = own[fit.rows], own[fit.rows - 1]
    rows = fit.rows[(now * before > 0) & (np.minimum(np.abs(now), np.abs(before)) > MODEL.sliding)]
    signs = np.sign(table.uncentred(others)), range(order + 1)
    if len(rows) < 1.5 * (len(fit.weights) + (order + 1) * len(others)):
        return fit
    whole = table.fit(name, rows, table.past(table.columns(sources), order), signs, by=fitter)
    return whole._replace(weights=whole.weights[: len(fit.weights)])


def _effects(model: Model, name: str) -> Floats:
    """Those of the subsystem's own inputs on its states one step later, with a row per input."""
    columns = model.table.columns(model.structures[name].sources)
    latest = model.fits[name].weights[1 : 1 + len(columns)]
    return latest[np.isin(columns, model.table.inputs(name))]
