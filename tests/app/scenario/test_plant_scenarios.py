"""The `plant` keys, the example scenarios and the size limits."""

import networkx as nx
import numpy as np
import pytest

from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.size import largest_regression
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.settings import Settings
from support.outside_data import ROOT
from support.rigs import problem_of

LOAD = {"subsystem": "s1", "step": 3, "size": 0.2}


def closed_loop(**keys):
    steps = list(Simulation(problem_of(**{"topology": {"n": 6}} | keys)))
    return np.array([step.x for step in steps]), np.array([step.u for step in steps])


def test_microgrid_frequency_recovers_from_the_load_step(d3lmpc):
    run = d3lmpc.run("simulate", ROOT / "config" / "microgrid.yaml")
    frequency = np.abs(run.columns(".x1")).max(axis=1)
    assert frequency[:11].max() < 0.01 * frequency.max()
    assert frequency[-30:].max() < 0.01 * frequency.max()
    assert run.u[-1].sum() == pytest.approx(0.3, rel=0.01)


def test_platoon_closes_up_against_the_wind(d3lmpc):
    run = d3lmpc.run("simulate", ROOT / "config" / "platoon.yaml")
    assert np.abs(run.x[-1]).max() < 0.01 * np.abs(run.x[0]).max()
    assert run.u[-1] == pytest.approx(0.5 * np.eye(10)[4], abs=0.005)


def test_platoon_is_directed_and_matches_the_oracle():
    assert list(problem_of(topology={"n": 3}, plant={"kind": "platoon"}).network.graph.edges) == [
        ("s0", "s1"),
        ("s1", "s2"),
    ]
    ours, best = (
        closed_loop(plant={"kind": "platoon"}, controller={"solver": solver, "tolerance": 1e-9})[1]
        for solver in ("fast", "centralized_model")
    )
    assert np.abs(ours - best).max() < 1e-6


@pytest.mark.parametrize("noise", [0, 0.002])
def test_angles_alone_regulate_the_chain(noise):
    plant = {"measured": [0], "measurement_noise": noise}
    x, _ = closed_loop(plant=plant, controller={"history": 1}, cost={"q": 10}, steps=60)
    assert x.shape == (60, 6)
    assert np.abs(x[-10:]).max() < 0.01 * np.abs(x[0]).max()


def test_measuring_a_load_lessens_its_effect():
    plant = {"x0": 0, "loads": [LOAD]}
    blind, _ = closed_loop(plant=plant)
    told, _ = closed_loop(plant=plant | {"measured_loads": True})
    assert told[:, 5].tolist() == [0] * 3 + [0.2] * 27
    assert np.abs(told[:, 3]).max() < 0.5 * np.abs(blind[:, 2]).max()


def test_every_solver_meets_the_same_process_noise():
    noises = []
    for solver, seed in (("fast", 0), ("fast", 5), ("centralized_model", 0)):
        keys = {"plant": {"process_noise": 0.1}, "data": {"seed": seed}, "topology": {"n": 6}}
        x, u = closed_loop(**keys, controller={"solver": solver})
        plant = problem_of(**keys).plant
        noises.append(x[1:] - x[:-1] @ plant.a.T - u[:-1] @ plant.b.T)
    assert noises[0].std() == pytest.approx(0.1, rel=0.15)
    assert np.abs(noises - noises[0]).max() < 1e-12


def test_noise_loads_and_hidden_states_are_the_same_over_ros(d3lmpc):
    plant = {"process_noise": 0.01, "measurement_noise": 0.002, "loads": [LOAD]}
    scenario = d3lmpc.scenario(
        topology={"n": 4},
        plant=plant | {"measured": [0], "measured_loads": True},
        controller={"history": 1, "tolerance": 1e-9},
        steps=10,
    )
    here, there = (d3lmpc.run(command, scenario) for command in ("simulate", "launch"))
    assert np.abs(here.u - there.u).max() < 1e-6
    assert there.columns("s1.d0")[-1] == 0.2


def test_external_subsystems_can_have_disturbances():
    network = problem_of(
        plant={"kind": "external", "disturbances": 1},
        subsystems={"s1": {"plant": {"disturbances": 0}}},
    ).network
    assert network.measured_signals("s0") == ["s0.x0", "s0.x1", "s0.d0"]
    assert network.measured_signals("s1") == ["s1.x0", "s1.x1"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"plant": {"process_noise": -1}}, "plant.process_noise .* cannot be negative"),
        ({"plant": {"measurement_noise": [1, 2, 3]}}, "plant.measurement_noise .* a list of 2"),
        ({"plant": {"x0": []}}, "plant.x0 .* a list of 2"),
        ({"plant": {"measured": [2]}}, "s0 has no state 2"),
        ({"plant": {"measured": [0, 0]}}, "a state twice"),
        ({"plant": {"loads": [LOAD | {"subsystem": "s99"}]}}, "no subsystem s99"),
        ({"plant": {"kind": "external", "loads": [LOAD]}}, "loads does not apply"),
        ({"plant": {"kind": "platoon"}, "topology": {"kind": "ring"}}, "a platoon is a chain"),
        (
            {"plant": {"measured": [0]}, "controller": {"solver": "centralized_model"}},
            "centralized_model is given the model",
        ),
        ({"topology": {"n": 20_001}}, "topology.n"),
        ({"controller": {"horizon": 101}}, "controller.horizon"),
        (
            {"topology": {"kind": "tree", "n": 2000}, "controller": {"locality": 10}},
            "s0 reaches 2,000 subsystems .* limit is 500",
        ),
        (
            {"topology": {"kind": "grid", "n": 400}, "controller": {"horizon": 60}},
            "unknowns, and the limit is 3,000",
        ),
        ({"topology": {"n": 1000}, "controller": {"horizon": 100}}, "8 GB .* controller.horizon"),
        ({"topology": {"n": 1000}, "data": {"samples": 10**6}}, "8 GB .* data.samples"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_or_oversized_scenario_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=message):
        problem_of(**keys)


def test_long_noisy_chain_is_within_the_limits():
    problem = problem_of(
        topology={"n": 4096}, plant={"measurement_noise": 0.01}, controller={"horizon": 10}
    )
    assert len(problem.network.names) == 4096


def test_hub_of_a_hundred_is_within_the_limits():
    star = nx.relabel_nodes(nx.star_graph(100), "s{}".format).to_directed()
    network = Network(dict.fromkeys(star, Size(2, 1)), star.edges)
    assert largest_regression(network, Settings(horizon=10)) == 1 + 202 + 10 * 101
