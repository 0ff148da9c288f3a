"""Whether the task can be done, and whether the log covers it."""

from collections.abc import Iterator

import numpy as np

from d3lmpc.rehearsal.model import Model
from d3lmpc.rehearsal.settings import VERDICT
from d3lmpc.rehearsal.simulator import LoopSimulator, Run
from d3lmpc.rehearsal.table import SignalTable
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from plant_sim.linear import LinearPlant


def states_to_visit(problem: Problem) -> Floats:
    """Rows of states: the extremes of the set-points, and where a nonlinear simulation starts."""
    group = Group(problem.network, problem.objectives, problem.settings)
    visits = np.repeat(group.setpoints(0, 1), 2, axis=0)
    for name, entries in group.scheduled.get("setpoint", {}).items():
        for entry in entries:
            column = visits[:, group.of_states[name].start + entry.number]
            path = np.append(group.objectives[name].schedule[entry][:, 1], column)
            column[:] = path.min(), path.max()
    visits[:, ~(group.costly_states() & problem.settings.offset_free)] = np.nan
    plant = problem.plant
    is_whole = plant is not None and len(plant.network.names) == len(group.members)
    if not is_whole or isinstance(plant, LinearPlant):
        return visits
    return np.vstack([visits, problem.simulator(record=False).x[group.states_in_measured]])


def unreached_setpoint(simulator: LoopSimulator, model: Model, run: Run) -> str | None:
    """`run` has the limits and no load. A log tells steady gains poorly, so they get a margin."""
    if not (simulator.group.settings.offset_free and (text := _unreached(simulator, model, run))):
        return None
    stronger = simulator.run(model, VERDICT.fair_margin, limits=True, load=0.0)
    return text if _unreached(simulator, model, stronger) else None


def beyond_the_log(table: SignalTable, run: Run, visits: Floats) -> Iterator[str]:
    """The state and the input that the task takes farthest outside the log, if that is far."""
    network, states = table.network, np.vstack([run.states, visits])
    for columns, values, cure in (
        (table.all_states, states, "record there too, or keep it near with limits.x_min and x_max"),
        (table.all_inputs, run.inputs, "record with more dither, or narrow limits.u_min and u_max"),
    ):
        rows = np.full((len(values), len(table.mean)), np.nan)
        rows[:, columns] = (values - table.mean[columns]) / table.std[columns]
        ranges = np.nan_to_num(table.outside(rows))
        row, k = np.unravel_index(ranges.argmax(), ranges.shape)
        if ranges[row, k] > VERDICT.outside_ranges:
            signals = [s for name in network.names for s in network.measured_signals(name)]
            signals += [s for name in network.names for s in network.input_signals(name)]
            low, high, value = table.mean[k] + table.std[k] * np.append(
                table.span[:, k], rows[row, k]
            )
            yield (
                f"the task takes {signals[k]} to {value:.4g}, and the log only spans {low:.4g} to "
                f"{high:.4g}; {cure}"
            )


def _unreached(simulator: LoopSimulator, model: Model, run: Run) -> str | None:
    if run.ending.fails:
        return None
    group, held = simulator.group, {own.subsystem for own in simulator.solver.held_inputs}
    table, setpoint = model.table, group.stacked("setpoint")
    start, scale = table.mean[table.all_states], table.std[table.all_states]
    points = np.vstack([start, run.states[-len(run.states) // 4], run.states[-1]])
    low, high = group.stacked("u_min"), group.stacked("u_max")
    near = 1e-3 * table.std[table.all_inputs]
    pinned = (run.inputs[-1] <= low + near) | (run.inputs[-1] >= high - near)
    for name, objective in group.objectives.items():
        own, weight = group.of_states[name], objective.q + objective.q_terminal
        errors = group.deviation(points, setpoint)[:, own]
        first, late, last = np.sqrt(((errors @ weight) * errors).sum(axis=1).clip(min=0))
        usual = np.sqrt(np.diag(weight) @ scale[own] ** 2)
        # The user's other goals may keep a state from its set-point on purpose. An input that is
        # held is named as it is, and does not refuse the network.
        barred = (setpoint[own] != setpoint[own].clip(objective.x_min, objective.x_max)).any()
        if (
            barred
            or len(objective.x_polytope)
            or group.network.couplings_on([name])
            or name in held
        ):
            continue
        limited = np.flatnonzero(pinned[group.of_inputs[name]])
        share = VERDICT.left_at_a_limit if len(limited) else VERDICT.left_unmoved
        has_far_to_go = first > usual / 2 and last > share * max(first, usual)
        if not has_far_to_go or last < VERDICT.fading * late:
            continue
        k = np.argmax(np.diag(weight) * errors[-1] ** 2)
        why = (
            f"{name}.u{limited[0]} at a limit" if len(limited) else "no input that moves it further"
        )
        return (
            f"the set-point of {name} is out of reach: on the fitted model {name}.x{k} ends at "
            f"{points[-1, own][k]:.4g} instead of {setpoint[own][k]:.4g}, with {why}; change the "
            + ("set-point, or widen the limits" if len(limited) else "set-point or the weights")
        )
    return None
