"""The baseline for speed: centralized OSQP, with the quickest settings that are accurate enough."""

import math

import numpy as np

from benchmarks.runs import Row, closed_loop, relative_error
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.numerics.arrays import Floats

MOST_ERROR = 1e-3
# The search starts from the first of each, and tries one setting at a time.
_CHOICES = {
    "alpha": (1.6, 1.0, 1.1, 1.2, 1.4),
    "check_termination": (5, 1, 2, 3),
    "rho": (0.1, 0.3, 1.0, 3.0),
    "eps": (1e-4, 3e-4, 1e-3, 3e-3),
}
_PASSES = 2
_TRIAL_SECONDS = 0.15


def build(problem: Problem, settings: Row) -> CentralizedModel:
    plant, options = problem.simulator(record=False).plant, dict(settings)
    options["eps_abs"] = options["eps_rel"] = options.pop("eps")
    return CentralizedModel(problem.group(), plant.a, plant.b, **options)


def quickest_settings(problem: Problem, reference: Floats) -> Row:
    """`reference` holds the exact inputs of the problem's closed loop."""
    seconds: dict[tuple[float, ...], float] = {}

    def cost(settings: Row) -> float:
        key = tuple(settings.values())
        if key not in seconds:
            seconds[key] = _loop_seconds(problem, settings, reference)
        return seconds[key]

    best = {name: choices[0] for name, choices in _CHOICES.items()}
    for name in [*_CHOICES] * _PASSES:
        best = min((best | {name: value} for value in _CHOICES[name]), key=cost)
    return best


def _loop_seconds(problem: Problem, settings: Row, reference: Floats) -> float:
    model = build(problem, settings)
    times, inputs, _ = closed_loop(problem, model)
    if relative_error(inputs, reference) > MOST_ERROR:
        return math.inf
    again = [
        closed_loop(problem, model)[0] for _ in range(min(int(_TRIAL_SECONDS / sum(times)), 8))
    ]
    return float(np.min([times, *again], axis=0).sum())
