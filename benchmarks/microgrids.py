"""The shipped batteries and feeder, beside baselines that are given the plant or tuned on it."""

import itertools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog

from benchmarks.runs import Row
from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.settings import Settings
from plant_sim import batteries, feeder

CONFIG = Path(__file__).parents[1] / "config"
LEAST_SAVING, MOST_KILOWATT_HOURS = 0.9, 25.0
MOST_SHARE_OVER, MOST_OF_DROOP = 0.04, 1.2
# What a kWh that is left in store is worth, in euros.
_STORED = 0.17
# A voltage counts as over its limit from this much above it, once the start is past.
_OVER, _START = 0.001, 20

# From a step's number and its readings to its command.
Law = Callable[[int, Floats], Floats]


class Run(NamedTuple):
    """The true signals from the first step to the one after the last, and the inputs applied."""

    x: Floats
    u: Floats
    optimal: float = np.nan


def problem_of(name: str, seed: int, **keys: object) -> Problem:
    arguments = {"seed": seed} | {key.replace("__", "."): own for key, own in keys.items()}
    return Problem(
        load_scenario(str(CONFIG / f"{name}.yaml"), {k: str(v) for k, v in arguments.items()})
    )


def ours(problem: Problem) -> Run:
    simulation = Simulation(problem)
    steps = list(simulation)
    x = np.array([*(step.x for step in steps), simulation.simulator.x])
    optimal = np.mean([step.status == Status.OPTIMAL for step in steps])
    return Run(x, np.array([step.u for step in steps]), float(optimal))


def under(problem: Problem, law: Law) -> Run:
    simulator, committed = problem.simulator(record=False), problem.group().first_inputs()
    x, u = [simulator.x], []
    for step in range(problem.scenario.steps):
        command = law(step, simulator.measured)
        u.append(committed if problem.settings.delay else command)
        simulator.advance(u[-1])
        x.append(simulator.x)
        committed = command
    return Run(np.array(x), np.array(u))


def bill_and_excess(problem: Problem, run: Run) -> tuple[float, float]:
    """In euros, less what was added to the store; and in kWh past the transformer's limit."""
    group, imported = problem.group(), run.x[1:, -2]
    bill = group.ahead("x_price", 1, len(imported))[:, -1] @ imported
    stored = (run.x[-1] - run.x[0])[:-2] @ batteries.KILOWATT_HOURS / 100
    excess = (np.abs(imported) - group.stacked("x_max")[-1]).clip(min=0).sum()
    return float(bill - _STORED * stored), float(excess * problem.settings.period / 3600)


def hindsight(problem: Problem, load: Floats) -> Law:
    """A linear program in each battery's charging and discharging, that knows the true `load`."""
    group, steps, count = problem.group(), len(load), len(batteries.KILOWATTS)
    hours, efficiency = problem.settings.period / 3600, batteries.EFFICIENCY
    each = sparse.identity(steps)
    power = sparse.kron(np.repeat([[1.0, -1.0]], count, axis=1), each)
    stored = hours * sparse.kron([[efficiency, -1 / efficiency]], sparse.identity(count * steps))
    charge = sparse.kron(np.diag(100 / batteries.KILOWATT_HOURS), np.tri(steps)) @ stored
    low, high = group.stacked("x_min"), group.stacked("x_max")
    room = [
        np.repeat(high[:-1] - 50, steps),
        np.repeat(50 - low[:-1], steps),
        high[-1] - load,
        load - low[-1],
    ]
    cost = (
        group.ahead("x_price", 1, steps)[:, -1] @ power - _STORED * np.ones(count * steps) @ stored
    )
    most = np.tile(np.repeat(batteries.KILOWATTS, steps), 2)
    rows = sparse.vstack([charge, -charge, power, -power])
    best = linprog(cost, rows, np.concatenate(room), bounds=np.column_stack([0 * most, most])).x
    plan = np.subtract(*best.reshape(2, count, steps)).T
    return lambda step, _: plan[step]


def central_for_batteries(problem: Problem) -> Law:
    """The oracle, with the same goals and schedule, on the model without losses."""
    count = len(batteries.KILOWATTS)
    rates = 100 * problem.settings.period / 3600 / batteries.KILOWATT_HOURS
    a, b = np.diag([1.0] * count + [0.0]), np.vstack([np.diag(rates), np.ones(count)])
    oracle = CentralizedModel(problem.group(), a, b, f=np.eye(count + 1, 1, -count))
    return lambda step, x: oracle.step(x).u


def share_and_kilovars(problem: Problem, run: Run) -> tuple[float, float]:
    """The share of steps with any voltage over the limit, and the root mean square command."""
    over = run.x[_START:, ::2] > problem.group().stacked("x_max") + _OVER
    return float(over.any(axis=1).mean()), float(np.sqrt((run.u[_START:] ** 2).mean()))


def droop(start: float, full: float) -> Law:
    return lambda _, x: np.interp(x[::2], [start, full], [0, -feeder.KILOVARS])


def steep_droop(problem: Problem) -> Run:
    """One curve for all: that with the least reactive power among those that are over least."""
    curves = itertools.product(np.arange(1.0, 1.05, 0.005), (0.01, 0.015, 0.02, 0.03, 0.04))
    runs = (under(problem, droop(start, start + width)) for start, width in curves)
    return min(runs, key=lambda run: share_and_kilovars(problem, run))


def central_for_feeder(problem: Problem) -> Law:
    """The oracle on the linearised power flow. A second disturbance holds its load estimate."""
    count, kept = len(problem.network.names), np.exp(-problem.settings.period / feeder.LAG_SECONDS)
    solar, reactive = problem.simulator(record=False).x[1::2], np.full(count, -feeder.KILOVARS / 2)
    usual, units = feeder.voltages(solar, reactive), np.eye(count)
    by_solar = np.array([feeder.voltages(solar + unit, reactive) - usual for unit in units]).T
    by_input = np.array([feeder.voltages(solar, reactive + unit) - usual for unit in units]).T
    e, f = (
        np.dstack(pair).reshape(count, -1)
        for pair in ((-kept * by_solar, units), (by_solar, 0 * units))
    )
    network = Network(dict.fromkeys(problem.network.names, Size(1, 1, 2)), [])
    # In thousandths of a per unit, which suits OSQP.
    objectives = {
        name: replace(own, x_max=1e3 * own.x_max, x_soft=1e-6 * own.x_soft)
        for name, own in problem.objectives.items()
    }
    settings = Settings(horizon=problem.settings.horizon, realtime=True)
    b = 1e3 * (1 - kept) * by_input
    oracle = CentralizedModel(
        Group(network, objectives, settings), kept * units, b, 1e3 * e, 1e3 * f
    )
    load = (1 - kept) * (usual - by_solar @ solar - by_input @ reactive)
    readings, commands = list[Floats](), [np.zeros(count)]

    def law(step: int, x: Floats) -> Floats:
        if step:
            before = readings[-1]
            expected = (
                kept * before[::2]
                + by_solar @ (x[1::2] - kept * before[1::2])
                + b @ commands[-2] / 1e3
            )
            load[:] += Settings.observer_gain * (x[::2] - expected - load)
        readings.append(x)
        commands.append(oracle.step(np.column_stack([1e3 * x[::2], x[1::2], load]).ravel()).u)
        return commands[-1]

    return law


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    logging.getLogger("d3lmpc").setLevel(logging.ERROR)
    for seed in range(1 if quick else 5):
        yield from _batteries(problem_of("batteries", seed, steps=12 if quick else 192), seed)
    for seed in range(1 if quick else 5):
        yield from _feeder(problem_of("feeder", seed, steps=30 if quick else 1800), seed)


def _batteries(problem: Problem, seed: int) -> Iterator[Row]:
    idle = under(problem, lambda *_: np.zeros(len(batteries.KILOWATTS)))
    runs = {
        "idle": idle,
        "hindsight": under(problem, hindsight(problem, idle.x[1:, -1])),
        "centralized MPC": under(problem, central_for_batteries(problem)),
        "d3lmpc": ours(problem),
    }
    most, least = (bill_and_excess(problem, runs[name])[0] for name in ("idle", "hindsight"))
    for name, run in runs.items():
        bill, excess = bill_and_excess(problem, run)
        figures = {"euros": bill, "saving": (most - bill) / (most - least), "kwh_over": excess}
        yield {"plant": "batteries", "seed": seed, "law": name, **figures, "optimal": run.optimal}


def _feeder(problem: Problem, seed: int) -> Iterator[Row]:
    runs = {
        "IEEE 1547's curve": under(problem, droop(1.02, 1.08)),
        "steep droop": steep_droop(problem),
        "centralized MPC": under(problem, central_for_feeder(problem)),
        "d3lmpc": ours(problem),
    }
    steep = share_and_kilovars(problem, runs["steep droop"])[1]
    for name, run in runs.items():
        share, kilovars = share_and_kilovars(problem, run)
        figures = {"share_over": share, "kvar": kilovars, "of_droop": kilovars / steep}
        yield {"plant": "feeder", "seed": seed, "law": name, **figures, "optimal": run.optimal}
