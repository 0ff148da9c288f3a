"""Logs as an engineer takes them: one run under local feedback and dither, with noisy sensors."""

import numpy as np

from d3lmpc.offline import solvers
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.identification.recording import split_by_subsystem
from plant_sim.swing import swing_plant
from support.plants import group_of


def problem_of(**keys):
    return Problem(validated(Scenario, keys, "scenario"))


def sampled_chain(n, seed=0):
    return swing_plant(Topology(n=n).graph(), 0.2, seed, "exact")


def one_run(plant, noise=0.0, samples=600, seed=0, advance=None, feedback=(0.3, 0.3), dither=0.5):
    """The measured states and the inputs. On the paper's chain the states are about 0.3."""
    random = np.random.default_rng(seed)
    advance = advance or (lambda x, u: plant.a @ x + plant.b @ u)
    x, states, inputs = np.zeros(len(plant.x0)), [], []
    for _ in range(samples):
        states.append(x + noise * random.standard_normal(len(x)))
        wanted = -states[-1].reshape(-1, 2) @ feedback
        inputs.append(wanted + dither * random.uniform(-1, 1, len(wanted)))
        x = advance(x, inputs[-1])
    return np.array(states), np.array(inputs)


def as_recordings(network, x, u):
    return split_by_subsystem(network, np.arange(len(x)), x, u)


def as_log(path, network, x, u, period=0.2):
    names = [signal for i in network.names for signal in network.measured_signals(i)]
    names += [signal for i in network.names for signal in network.input_signals(i)]
    table = np.column_stack([period * np.arange(len(x)), x, u])
    np.savetxt(path, table, delimiter=",", header=",".join(["time", *names]), comments="")
    return path


def drive(plant, stepper, steps=30, sense=None, advance=None, delay=0):
    """The true states and the inputs of a closed loop. `sense` turns a state into readings."""
    advance = advance or (lambda x, u: plant.a @ x + plant.b @ u)
    states, inputs, committed = [plant.x0], [], np.zeros(plant.b.shape[1])
    for _ in range(steps):
        command = stepper.step(sense(states[-1]) if sense else states[-1]).u
        u, committed = committed if delay else command, command
        inputs.append(u)
        states.append(advance(states[-1], u))
    return np.array(states), np.array(inputs)


def cost_ratio(plant, x, u, advance=None, **settings):
    """The cost of control learned from this log, over that of MPC on the true model."""
    group = group_of(plant.network, **settings)
    learned = solvers.from_data(group, as_recordings(plant.network, x, u))
    runs = [
        drive(plant, stepper, advance=advance, delay=group.settings.delay)
        for stepper in (learned, CentralizedModel(group, plant.a, plant.b))
    ]
    ours, best = ((states**2).sum() + (inputs**2).sum() for states, inputs in runs)
    return float(ours / best)
