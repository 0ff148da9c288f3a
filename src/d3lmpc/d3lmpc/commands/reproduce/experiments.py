"""The paper's experiments on the swing chain. Each returns the rows of a table."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from d3lmpc.commands.reproduce import samples
from d3lmpc.offline.simulation import Simulation
from d3lmpc.results.tables import StepRecord
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.problem.settings import Settings
from plant_sim.linear import LinearPlant

Table = list[dict[str, Any]]
Report = Callable[[int, int], None]
_Case = TypeVar("_Case")

# The paper's T = 5 counts time points.
HORIZON = 4
LOCALITY = Settings.locality
_TOLERANCES = (1e-2, 1e-6)


class Scope(NamedTuple):
    """`base` is the size of the chain in the first three figures."""

    base: int
    localities: Sequence[int]
    sizes: Sequence[int]
    systems: int
    steps: int


FULL = Scope(64, (1, 2, 3, 4, 5), (9, 16, 36, 64, 81, 100, 121), systems=10, steps=30)
QUICK = Scope(16, (1, 2), (9, 16), systems=2, steps=10)


def trajectory(scope: Scope, report: Report) -> Table:
    """Figure 1: the first subsystem under each solver."""
    return [
        {"solver": solver, "step": s.step, "angle": s.x[0], "frequency": s.x[1], "input": s.u[0]}
        for solver in _counted(["centralized_model", "model_based", "paper"], report)
        for s in Simulation(_chain(scope, scope.base, solver=solver))
    ]


def cost_by_locality(scope: Scope, report: Report) -> Table:
    """Figure 2."""
    centralized = _cost(_chain(scope, scope.base, solver="centralized_model"))[0]
    table = []
    cases = list(itertools.product(_TOLERANCES, (0, *scope.localities)))
    for tolerance, locality in _counted(cases, report):
        problem = _chain(scope, scope.base, solver="paper", locality=locality, tolerance=tolerance)
        cost, steps = _cost(problem)
        table.append(
            {
                "tolerance": tolerance,
                "locality": locality,
                "cost": cost,
                "centralized_cost": centralized,
                "mean_iterations": np.mean([step.iterations for step in steps]),
            }
        )
    return table


def samples_by_locality(scope: Scope, report: Report) -> Table:
    """Figure 3."""
    plant = _plant(scope, scope.base, 0)
    return [
        {
            "locality": locality,
            "bound": samples.local_bound(plant.network, HORIZON, locality),
            "enough": samples.local_enough(plant, HORIZON, locality),
        }
        for locality in _counted(scope.localities, report)
    ]


def runtime_by_size(scope: Scope, report: Report) -> Table:
    """Figure 4: CPU time per step and subsystem. As in the paper, the first step is left out."""
    table = []
    cases = list(itertools.product(scope.sizes, range(scope.systems), ("paper", "fast")))
    for size, seed, solver in _counted(cases, report):
        steps = iter(Simulation(_chain(scope, size, seed, solver=solver)))
        next(steps)
        started = time.process_time()
        iterations = [step.iterations for step in steps]
        seconds = time.process_time() - started
        table.append(
            {
                "solver": solver,
                "subsystems": size,
                "seed": seed,
                "cpu_seconds": seconds / len(iterations) / size,
                "mean_iterations": np.mean(iterations),
            }
        )
    return table


def samples_by_size(scope: Scope, report: Report) -> Table:
    """Figure 5. What is enough must serve all systems of a size."""
    rows: dict[int, dict[str, Any]] = {}
    for size, seed in _counted(list(itertools.product(scope.sizes, range(scope.systems))), report):
        plant, so_far = _plant(scope, size, seed), rows.get(size, {})
        rows[size] = {
            "subsystems": size,
            "local_bound": samples.local_bound(plant.network, HORIZON, LOCALITY),
            "local_enough": samples.local_enough(
                plant, HORIZON, LOCALITY, so_far.get("local_enough", 1)
            ),
            "centralized_bound": samples.global_bound(plant.network, HORIZON),
            "centralized_enough": samples.global_enough(
                plant, HORIZON, LOCALITY, so_far.get("centralized_enough", 1)
            ),
        }
    return list(rows.values())


def _chain(scope: Scope, size: int, seed: int = 0, **controller: Any) -> Problem:
    keys = {
        "topology": {"kind": "chain", "n": size},
        "plant": {"seed": seed},
        "steps": scope.steps,
        "controller": {"horizon": HORIZON} | controller,
    }
    return Problem(Scenario.model_validate(keys))


def _plant(scope: Scope, size: int, seed: int) -> LinearPlant:
    plant = _chain(scope, size, seed).plant
    assert isinstance(plant, LinearPlant)
    return plant


def _cost(problem: Problem) -> tuple[float, list[StepRecord]]:
    """The closed loop's cost for Q = R = I, and its steps."""
    simulation = Simulation(problem)
    steps, final = list(simulation), simulation.simulator.x
    return float(sum(s.x @ s.x + s.u @ s.u for s in steps) + final @ final), steps


def _counted(cases: Sequence[_Case], report: Report) -> Iterator[_Case]:
    for done, case in enumerate(cases):
        report(done, len(cases))
        yield case
