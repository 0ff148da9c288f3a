"""The nested least squares, against an SVD of each problem on its own."""

import numpy as np
import pytest

from d3lmpc_core.numerics import nested_fit as module
from d3lmpc_core.numerics.nested_fit import nested_fit

KNOWN = np.array([7, 120, 120, 150])


def regressors_with(samples: int, repeats: list[int], blur: float = 0.0) -> np.ndarray:
    random = np.random.default_rng(1)
    regressors = random.normal(size=(samples, KNOWN[-1])) * np.logspace(0, -2, KNOWN[-1])
    for k in repeats:
        regressors[:, k] = regressors[:, :k] @ random.normal(size=k) / k
        regressors[:, k] += blur * random.normal(size=samples)
    return regressors


CASES = {
    "full rank": (regressors_with(400, []), True),
    "repeats of earlier times": (regressors_with(400, [7, 8, 120, 121]), True),
    "repeats within a time": (regressors_with(400, [1, 5, 6, 30, 31, 110, 119, 149]), True),
    "a signal at rest": (regressors_with(400, []) * (np.arange(150) != 9), True),
    "fewer samples than regressors": (regressors_with(140, list(range(60, 90))), True),
    "fewer samples than directions": (regressors_with(100, [3]), True),
    "a single sample": (regressors_with(1, []), True),
    "repeats with ten digits": (regressors_with(400, [5, 30, 149], blur=1e-11), False),
}


@pytest.mark.parametrize("case", CASES)
def test_each_fit_is_the_shortest_of_least_squares(case):
    (regressors, plain), random = CASES[case], np.random.default_rng(2)
    targets = random.normal(size=(len(regressors), len(KNOWN), 3))
    fit = nested_fit(regressors, targets, KNOWN)
    assert (module._by_substitution(regressors, targets, KNOWN) is not None) == plain

    for t, end in enumerate(KNOWN):
        weights = np.linalg.lstsq(regressors[:, :end], targets[:, t], rcond=1e-10)[0]
        assert fit.weights[t, :, :end] == pytest.approx(weights.T, abs=1e-7)
        assert not fit.weights[t, :, end:].any()
        squares = ((regressors[:, :end] @ weights - targets[:, t]) ** 2).sum(axis=0)
        assert fit.squares[t] == pytest.approx(squares)

    inverse = np.linalg.pinv(regressors, 1e-10)
    strengths = np.linalg.svd(regressors, compute_uv=False)
    strengths = strengths[strengths > 1e-10 * strengths[0]]
    assert fit.rank == len(strengths)
    assert fit.condition == pytest.approx(strengths[0] / strengths[-1], rel=0.01)
    assert fit.null_space.T @ fit.null_space == pytest.approx(
        np.eye(150) - inverse @ regressors, abs=1e-9
    )
    points = random.normal(size=(150, 4))
    errors = np.linalg.norm(inverse.T @ points, axis=0)
    assert np.linalg.norm(fit.sensitivity(points), axis=0) == pytest.approx(errors)
