"""Plants, data and closed loops for tests of the core."""

import json
from types import SimpleNamespace

import numpy as np

from d3lmpc.offline import solvers
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.identification.recording import split_by_subsystem
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from plant_sim.linear import LinearPlant
from plant_sim.swing import swing_plant

SATURATED = {"u_min": -0.3, "u_max": 0.3}


def swing(n, kind="chain", seed=0):
    return swing_plant(Topology(kind=kind, n=n, seed=seed).graph(), 0.2, seed)


def from_file(path):
    return LinearPlant.from_json(path.read_text(), path)


def to_file(plant, path):
    sizes = plant.network.sizes.values()
    content = {"A": plant.a.toarray().tolist(), "B": plant.b.toarray().tolist()}
    content |= {"state_dims": [s.states for s in sizes], "input_dims": [s.inputs for s in sizes]}
    path.write_text(json.dumps(content | {"x0": plant.x0.tolist()}))
    return path


def conveyor(folder):
    """s0 pushes s1 and s2, which have no inputs, and s3 stops it a hop before the last three."""
    a = 0.5 * np.eye(7) + 0.8 * np.eye(7, k=-1)
    b = np.eye(7)[:, [0, 3, 4, 5, 6]]
    plant = LinearPlant.from_matrices(a, b, np.ones(7), [1] * 7, [1, 0, 0, 1, 1, 1, 1])
    return {"kind": "linear", "file": to_file(plant, folder / "plant.json")}


def random_directed(seed, count=7):
    """Mixed sizes on a random directed graph. Neighbours act where inputs can answer them."""
    random = np.random.default_rng(seed)
    states = random.integers(1, 4, count)
    inputs = np.array([random.integers(1, n + 1) for n in states])
    ends, input_ends = np.cumsum([0, *states]), np.cumsum([0, *inputs])
    a, b = np.zeros((ends[-1], ends[-1])), np.zeros((ends[-1], input_ends[-1]))
    for i in range(count):
        rows = slice(ends[i], ends[i + 1])
        own = random.normal(size=(states[i], states[i]))
        a[rows, rows] = own * random.uniform(0.6, 1.0) / np.abs(np.linalg.eigvals(own)).max()
        lever = np.linalg.qr(random.normal(size=(states[i], inputs[i])))[0]
        b[rows, input_ends[i] : input_ends[i + 1]] = lever
        for j in {(i - 1) % count, random.integers(count)} - {i}:
            if random.random() < 0.7:
                pull = 0.2 * random.normal(size=(inputs[i], states[j]))
                a[rows, ends[j] : ends[j + 1]] = lever @ pull
    x0 = random.uniform(-1, 1, ends[-1])
    return LinearPlant.from_matrices(a, b, x0, states.tolist(), inputs.tolist())


def excite(plant, samples=400, episode=40, seed=0, amplitude=1.0):
    """Step numbers, states and inputs of random episodes."""
    random = np.random.default_rng(seed)
    u = amplitude * random.uniform(-1, 1, (samples, plant.b.shape[1]))
    x = amplitude * random.uniform(-1, 1, (samples, plant.a.shape[0]))
    for k in range(samples):
        if k % episode:
            x[k] = plant.a @ x[k - 1] + plant.b @ u[k - 1]
    return np.arange(samples) + np.arange(samples) // episode, x, u


def recordings_of(plant, **options):
    return split_by_subsystem(plant.network, *excite(plant, **options))


def group_of(network, objective=None, members=None, **settings):
    """`objective` holds keys for all subsystems, or is a function of the name and size."""
    keys = objective if callable(objective) else lambda *_: objective or {}
    own = {
        i: Objective.of(i, network.sizes[i], **keys(i, network.sizes[i]))
        for i in members or network.names
    }
    chosen = Settings(**settings)
    return Group(network.around(own, chosen.locality), own, chosen)


def closed_loop(plant, stepper, steps=20, x0=None, delay=0):
    x, committed = plant.x0 if x0 is None else x0, np.zeros(plant.b.shape[1])
    states, inputs, answers = [x], [], []
    for _ in range(steps):
        answers.append(stepper.step(x))
        u, committed = committed if delay else answers[-1].u, answers[-1].u
        x = plant.a @ x + plant.b @ u
        states.append(x)
        inputs.append(u)
    return SimpleNamespace(
        x=np.array(states),
        u=np.array(inputs),
        status=np.array([answer.status for answer in answers]),
        iterations=np.array([answer.iterations.max() for answer in answers]),
    )


def learned_and_oracle(plant, objective=None, steps=20, x0=None, data=None, **settings):
    """The closed loops of the learned controllers and of centralized MPC on the true model."""
    group = group_of(plant.network, objective, **settings)
    learned = solvers.from_data(group, data or recordings_of(plant))
    oracle = CentralizedModel(group, plant.a, plant.b)
    return [closed_loop(plant, s, steps, x0, group.settings.delay) for s in (learned, oracle)]


def relative_error(u, reference):
    return np.abs(u - reference).max() / np.abs(reference).max()
