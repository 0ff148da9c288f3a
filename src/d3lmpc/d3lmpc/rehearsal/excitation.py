"""What is wrong with a log's dither: lost under feedback, or so large that a drive saturates."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from d3lmpc.rehearsal.model import Model
from d3lmpc.rehearsal.settings import MODEL
from d3lmpc_core.identification.arx import fit_arx, has_rows_for, information_criterion


class Saturation(NamedTuple):
    """Small moves of the input `signal` have `gain` times the effect that it has in the log."""

    signal: str
    gain: float

    def __str__(self) -> str:
        return (
            f"{self.signal} saturates under its dither, in size or in rate: small moves have at "
            f"least {self.gain:.1f} times the effect that it has in the log"
        )


def worst_saturation(model: Model, names: Iterable[str]) -> Saturation | None:
    """From the cube of each input of these subsystems, where that is worth its unknowns."""
    table, found = model.table, []
    for name in names:
        sources, order = model.structures[name]
        columns, fit = table.columns(sources), model.fits[name]
        past, unknowns, rows = table.past(columns, order), len(fit.weights), len(fit.rows)
        if model.error_share(name) < MODEL.nearly_exact or not has_rows_for(rows, unknowns + order):
            continue
        # The two fits must differ by the cube alone.
        fit = table.fit(name, fit.rows, past) if fit.ridge else fit
        for k, column in enumerate(table.inputs(name)):
            cubic = table.fit(name, fit.rows, past, (table.values[:, [column]] ** 3, past[1]))
            places = 1 + np.flatnonzero(np.tile(columns == column, order))
            usual, small = (own.weights[places] / np.sqrt(fit.variance) for own in (fit, cubic))
            gain = float((usual * small).sum() / (usual**2).sum())
            criterion = information_criterion(cubic.variance, unknowns + order, rows)
            is_better = criterion < information_criterion(fit.variance, unknowns, rows)
            if is_better and gain > MODEL.saturation_gain:
                found.append(Saturation(f"{name}.u{k}", gain))
    return max(found, key=lambda own: own.gain, default=None)


def lost_under_feedback(model: Model) -> list[str]:
    """The inputs that follow the readings, and whose own part explains little of what comes next.

    If that feedback saw anything that the log lacks, the fit mistakes its answers for causes.
    """
    table, texts = model.table, []
    order, ahead = MODEL.feedback_order, MODEL.feedback_steps
    for name in table.network.names:
        states, inputs = table.states(name), table.inputs(name)
        rows = table.rows(table.columns([name]), order + ahead) - ahead
        unknowns = 1 + (order + 1) * (len(states) + len(inputs))
        if not (len(inputs) and has_rows_for(len(rows), unknowns)):
            continue
        x, u = table.values[:, states], table.values[:, inputs]
        of_inputs = u, range(1, order + 1)
        later = np.hstack([x[rows + step] for step in range(1, ahead + 1)])
        fit = fit_arx(np.hstack([u[rows], later]), rows, (x, range(order + 1)), of_inputs)
        own, rest = np.hsplit(fit.errors / (fit.errors.std(axis=0) + 1e-300), [len(inputs)])
        explained = ((own.T @ rest / len(rows)) ** 2).max(axis=1)
        followed = 1 - fit.variance[: len(inputs)] / fit_arx(u[rows], rows, of_inputs).variance
        for k in np.flatnonzero((followed > MODEL.feedback) & (explained < MODEL.least_dither)):
            texts.append(
                f"{name}.u{k} was logged under feedback, and its dither explains only "
                f"{explained[k]:.0%} of what follows, so its learned effect may have the wrong "
                "sign; record with more dither, or log all that the feedback uses"
            )
    return texts
