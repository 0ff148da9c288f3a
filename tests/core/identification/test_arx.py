"""The ARX fit, against the equation that made its data."""

import numpy as np
import pytest

from d3lmpc_core.identification.arx import fit_arx, information_criterion, regressors, shrunk_arx

ROWS = np.arange(6, 3000)


def signals(noise):
    random = np.random.default_rng(0)
    u, y = random.standard_normal((3000, 1)), noise * random.standard_normal((3000, 1))
    for k in range(3, len(y)):
        y[k] += 0.1 + 0.9 * y[k - 1] - 0.4 * y[k - 2] + 2 * u[k - 3]
    return y, u


def test_the_weights_come_by_term_and_lag_and_a_repeated_signal_shares_its_own():
    y, u = signals(0.0)
    fit = fit_arx(y[ROWS], ROWS, (y, [1, 2]), (np.hstack([u, u]), [3]))
    assert fit.weights[:, 0] == pytest.approx([0.1, 0.9, -0.4, 1, 1])


def test_the_variance_is_that_of_the_noise_and_the_criterion_finds_the_order():
    y, u = signals(0.1)
    fits = {n: fit_arx(y[ROWS], ROWS, (np.hstack([y, u]), range(1, n + 1))) for n in range(1, 7)}
    scores = {n: information_criterion(f.variance, 1 + 2 * n, len(ROWS)) for n, f in fits.items()}
    assert min(scores, key=scores.get) == 3
    assert fits[3].variance == pytest.approx(0.01, rel=0.1)


def test_a_ridge_penalises_only_the_lags_beyond_the_first():
    y, u = signals(0.1)
    terms = (y, [1, 2]), (u, [0, 1, 3])
    matrix = regressors(ROWS, *terms)
    penalised = matrix.T @ matrix + np.diag([0, 0, 500.0, 0, 0, 500.0])
    fit = fit_arx(y[ROWS], ROWS, *terms, ridge=500.0)
    assert fit.weights == pytest.approx(np.linalg.solve(penalised, matrix.T @ y[ROWS]))


def test_the_shrunk_fit_has_the_largest_ridge_that_predicts_left_out_rows_as_well():
    y, u = signals(0.5)
    rows, past = ROWS[:60], (np.hstack([y, u]), range(1, 7))

    def left_out(ridge):
        rests = (np.delete(rows, k) for k in range(len(rows)))
        weights = [fit_arx(y[rest], rest, past, ridge=ridge).weights[:, 0] for rest in rests]
        return (y[rows, 0] - (regressors(rows, past) * weights).sum(axis=1)) ** 2

    errors = {ridge: left_out(ridge) for ridge in len(rows) * np.logspace(-4, 0, 9)}
    best = min(errors.values(), key=np.mean)
    good = [r for r, own in errors.items() if own.mean() < best.mean() + best.std() / 60**0.5]
    assert 1 < len(good) < len(errors)
    assert shrunk_arx(y[rows], rows, past).ridge == pytest.approx(max(good))
