"""What a linear model cannot show: a response that bends, and dry friction."""

from typing import NamedTuple

import numpy as np

from d3lmpc.rehearsal.model import Fit, Model
from d3lmpc.rehearsal.table import SignalTable, least_squares
from d3lmpc_core.numerics.arrays import Floats, Ints

# Nonlinear terms must leave less than this share of the error, or hidden states may be the cause.
_TELLING = 0.75
_ROWS_PER_UNKNOWN = 3
_NEGLIGIBLE_ERROR = 0.01
# Friction counts where it shows by so many standard errors.
_SIGNIFICANT = 5.0
# A joint slides while its speed stays above this share of its spread.
_SLIDING = 0.5
_NOTABLE_GAIN = 1.1


class Nonlinearity(NamedTuple):
    """Nonlinear terms in `signal` make up `share` of a subsystem's change in one step."""

    subsystem: str
    signal: str
    share: float
    lowest: float
    highest: float


class Friction(NamedTuple):
    """While `speed` is far from zero, inputs have `gain` times their effect in the whole log.

    `sliding` models the plant in such moves.
    """

    subsystem: str
    speed: str
    gain: float
    sliding: Model


def worst_nonlinearity(model: Model) -> Nonlinearity | None:
    """A long past can mimic a smooth bend on the log, so only short ones are fitted."""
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
    regressors = table.past(rows, columns, order)
    if len(rows) < _ROWS_PER_UNKNOWN * (regressors.shape[1] + 5):
        return []
    own, states = table.columns([name]), table.states(name)
    values, turned = table.values[:, own][rows - 1], table.uncentred(own) * table.std[own]
    terms = [values**2, values**3, values * np.abs(values)]
    terms += [np.sin(turned[rows - 1]), np.cos(turned[rows - 1])]
    stacked = np.hstack([table.values[np.ix_(rows, states)], *terms])
    errors, rest = np.hsplit(least_squares(regressors, stacked)[1], [len(states)])
    signals, found = network.measured_signals(name) + network.input_signals(name), []
    before, change = errors.std(axis=0), table.change(name, rows, order)
    for k, signal in enumerate(signals):
        after = least_squares(rest[:, k :: len(own)], errors)[1].std(axis=0)
        shares = np.sqrt((before**2 - after**2).clip(0)) / change * (after < _TELLING * before)
        span = float(np.nanmin(turned[:, k])), float(np.nanmax(turned[:, k]))
        found.append(Nonlinearity(name, signal, float(shares.max()), *span))
    return found


def worst_friction(model: Model) -> Friction | None:
    """A joint that sticks and slips under dither seems weaker and better damped than it is."""
    table, fits = model.table, dict(model.fits)
    speeds = {name: found for name in fits if (found := _rubbing_state(model, name)) is not None}
    gains = {}
    for name, speed in speeds.items():
        sources, _ = model.structures[name]
        rubbing = np.array([speeds[source] for source in sources if source in speeds])
        if (sliding := _sliding_fit(model, name, speed, rubbing)) is not None:
            fits[name] = sliding
            own = speed - table.states(name)[0]
            large, usual = (_effects(model, name, f)[:, own] for f in (sliding, model.fits[name]))
            gains[name] = float(np.linalg.norm(large) / np.linalg.norm(usual))
    if max(gains.values(), default=0.0) < _NOTABLE_GAIN:
        return None
    name = max(gains, key=gains.__getitem__)
    signal = f"{name}.x{speeds[name] - table.states(name)[0]}"
    return Friction(name, signal, gains[name], Model(table, model.structures, fits))


def _rubbing_state(model: Model, name: str) -> int | None:
    """The column of a state that answers the inputs less when it is near zero, if one does."""
    table, (sources, order), fit = model.table, model.structures[name], model.fits[name]
    if not table.network.sizes[name].inputs or model.error_share(name) < _NEGLIGIBLE_ERROR:
        return None
    states, inputs = table.states(name), table.inputs(name)
    pushes = table.values[np.ix_(fit.rows - 1, inputs)] @ _effects(model, name, fit)
    terms = pushes * np.minimum(np.abs(table.uncentred(states)[fit.rows - 1]), 1.0)
    rest = least_squares(table.past(fit.rows, table.columns(sources), order), terms)[1]
    sizes = (np.linalg.norm(rest, axis=0) + 1e-6) * (fit.errors.std(axis=0) + 1e-300)
    evidence = (rest * fit.errors).sum(axis=0) / sizes
    return int(states[evidence.argmax()]) if evidence.max() > _SIGNIFICANT else None


def _sliding_fit(model: Model, name: str, speed: int, rubbing: Ints) -> Fit | None:
    """A fit to the steps in which the joint slides, with friction's own force taken out."""
    table, (sources, order), fit = model.table, model.structures[name], model.fits[name]
    own = table.uncentred(np.array([speed]))[:, 0]
    now, before = own[fit.rows], own[fit.rows - 1]
    rows = fit.rows[(now * before > 0) & (np.minimum(np.abs(now), np.abs(before)) > _SLIDING)]
    signs = np.sign(table.uncentred(rubbing))
    regressors = np.hstack(
        [
            table.past(rows, table.columns(sources), order),
            *(signs[rows - lag] for lag in range(order + 1)),
        ]
    )
    if len(rows) < 1.5 * regressors.shape[1]:
        return None
    weights, errors = least_squares(regressors, table.values[np.ix_(rows, table.states(name))])
    return Fit(rows, weights[: len(fit.weights)], errors)


def _effects(model: Model, name: str, fit: Fit) -> Floats:
    """Those of the subsystem's own inputs on its states one step later, with a row per input."""
    columns = model.table.columns(model.structures[name].sources)
    return fit.weights[1 : 1 + len(columns)][np.isin(columns, model.table.inputs(name))]
