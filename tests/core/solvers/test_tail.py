"""`terminal: tail`, against the Riccati equation of the true model and against long horizons."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from d3lmpc import InputError, NetworkController
from d3lmpc.offline import solvers
from d3lmpc.offline.simulation import Simulation
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.problem.network import Network, Size
from plant_sim.linear import LinearPlant
from support.links import Faults, Mesh, split
from support.outside_data import outside
from support.plants import (
    SATURATED,
    closed_loop,
    group_of,
    learned_and_oracle,
    random_directed,
    recordings_of,
    relative_error,
    swing,
)
from support.rigs import as_recordings, cost_ratio, drive, one_run, problem_of


def test_without_limits_one_step_and_the_tail_are_the_riccati_law():
    plant = swing(4)
    a, b, q = plant.a.toarray(), plant.b.toarray(), np.diag([5.0, 1] * 4)
    value = scipy.linalg.solve_discrete_are(a, b, q, np.eye(4))
    gain = np.linalg.solve(np.eye(4) + b.T @ value @ b, b.T @ value @ a)
    settings = {"horizon": 1, "locality": 3, "terminal": "tail", "tolerance": 1e-8}
    for loop in learned_and_oracle(plant, {"q": [5, 1]}, **settings):
        assert relative_error(loop.u, -loop.x[:-1] @ gain.T) < 1e-5


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_with_limits_and_a_setpoint_the_inputs_are_the_oracles(seed, realtime):
    plant = random_directed(seed) if seed % 2 else swing(12, "random", seed)
    objective = {"u_min": -0.3, "u_max": 0.3, "setpoint": 0.1}
    settings = {"terminal": "tail", "realtime": realtime, "locality": 3}
    learned, oracle = learned_and_oracle(plant, objective, **settings)
    assert np.abs(oracle.u).max() == pytest.approx(0.3)
    assert relative_error(learned.u, oracle.u) < 1e-3


def test_the_papers_chain_costs_what_a_long_horizon_does():
    def cost(**controller):
        run = Simulation(problem_of(topology={"n": 16}, steps=60, controller=controller))
        return sum(step.x @ step.x + step.u @ step.u for step in run)

    assert cost() > 74
    assert cost(terminal="tail") < 1.001 * cost(horizon=40, solver="centralized_model") < 69.6


def test_the_inputs_depend_on_neither_grouping_nor_the_links():
    plant = swing(9)
    data, names = recordings_of(plant), plant.network.names
    whole, apart = (
        closed_loop(
            plant,
            Mesh(plant.network, data, shares, SATURATED, faults, locality=1, terminal="tail"),
            3,
        )
        for shares, faults in ((split(names, 1), None), (split(names, 9), Faults(loss=0.3)))
    )
    assert np.abs(whole.u - apart.u).max() < 1e-10


@pytest.mark.parametrize("realtime", [False, True])
def test_a_noisy_log_costs_little(realtime):
    plant = swing(10)
    assert cost_ratio(plant, *one_run(plant, 0.02), terminal="tail", realtime=realtime) < 1.03


def crossed_tanks():
    """Each pump fills its own tank a little at once, and the other much more through a third."""
    a = np.array([[0.9, 0, 0, 0.1], [0, 0.88, 0, 0], [0, 0.12, 0.92, 0], [0, 0, 0, 0.9]])
    b = np.array([[0.2, 0], [0.35, 0], [0, 0.18], [0, 0.4]])
    network = Network(dict.fromkeys(["s0", "s1"], Size(2, 1)), [("s0", "s1"), ("s1", "s0")])
    return LinearPlant(network, scipy.sparse.csr_array(a), scipy.sparse.csr_array(b), np.zeros(4))


@pytest.mark.parametrize("realtime", [False, True])
@pytest.mark.parametrize(("seen", "history"), [([0, 1], 0), ([0], 4)])
def test_a_plant_that_first_goes_the_wrong_way_reaches_its_setpoint(seen, history, realtime):
    plant = crossed_tanks()
    columns = [2 * i + k for i in range(2) for k in seen]
    x, u = one_run(plant, 0.01, feedback=(0, 0), dither=1)
    network = plant.measuring(seen, loads=False).network

    def objective(name, size):
        return {"q": [1, 0][: size.states], "setpoint": [name == "s0", 0][: size.states]}

    errors = {}
    for terminal in ("none", "tail"):
        settings = {"history": history, "realtime": realtime, "offset_free": True}
        group = group_of(network, objective, terminal=terminal, **settings)
        learned = solvers.from_data(group, as_recordings(network, x[:, columns], u))
        states, _ = drive(plant, learned, 300, lambda x: x[columns], delay=realtime)
        errors[terminal] = np.abs(states[-1, ::2] - [1, 0]).max()
    assert errors["none"] > 1
    assert errors["tail"] < 1e-3


def test_the_quadruple_tank_is_controlled_at_a_short_horizon():
    tanks = runpy.run_path(outside("../plants/tanks.py"))["Tanks"]
    plant = tanks(seen=(0, 2, 1, 3), seed=1)
    targets = {k: {"setpoint": plant.target[[k, k + 2]]} for k in range(2)}
    controller = NetworkController(
        *tanks(seen=plant.seen).record(),
        *([(0, 1)], [2, 2], [1, 1]),
        **{"q": [1, 0], "u_min": 0, "u_max": 10, "subsystems": targets, "terminal": "tail"},
    )
    assert plant.score(controller.step) <= 600


def test_a_measured_load_is_expected_to_stay():
    keys = {"topology": {"n": 4}, "steps": 12}
    keys["plant"] = {"measured_loads": True, "loads": [{"subsystem": "s1", "size": 0.5}]}
    tail, long = (
        np.array([step.u for step in Simulation(problem_of(controller=own, **keys))])
        for own in ({"terminal": "tail", "locality": 3}, {"horizon": 40, "locality": 3})
    )
    assert relative_error(tail, long) < 2e-3


def test_the_oracle_refuses_a_model_with_no_best_law():
    plant = replace(swing(2), a=1.5 * scipy.sparse.identity(4, format="csr"))
    with pytest.raises(InputError, match="mode that no input reaches"):
        CentralizedModel(group_of(plant.network, terminal="tail"), plant.a, plant.b)


@pytest.mark.parametrize("solver", ["paper", "model_based", "centralized_data"])
def test_the_other_solvers_refuse_it_by_name(solver):
    with pytest.raises(InputError, match=f"{solver} does not support terminal: tail"):
        problem_of(controller={"solver": solver, "terminal": "tail"})
