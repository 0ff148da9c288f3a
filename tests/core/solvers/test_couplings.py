"""Goals that neighbours share."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from d3lmpc import InputError, NetworkController, Status
from d3lmpc.offline import solvers
from d3lmpc.scenario.coupling_keys import CouplingKeys
from d3lmpc.scenario.couplings import with_couplings
from d3lmpc_core.messages import Notice
from support.goals import random_goals
from support.links import Faults, Mesh, run_in_real_time, split
from support.plants import (
    closed_loop,
    excite,
    group_of,
    learned_and_oracle,
    recordings_of,
    relative_error,
    swing,
)
from support.rigs import drive, problem_of


def coupled(plant, *couplings):
    keys = [CouplingKeys(**coupling) for coupling in couplings]
    return replace(plant, network=with_couplings(plant.network, keys))


@pytest.mark.parametrize("seed", range(3))
def test_limits_across_every_edge_are_kept_as_the_oracle_keeps_them(seed):
    plant = coupled(swing(8, "random", seed), {"each_edge": "x1", "min": -0.2, "max": 0.2})
    learned, oracle = learned_and_oracle(plant, {"q": [10, 1]}, 8, tolerance=1e-5)
    graph = plant.network.graph.to_undirected()
    assert len(plant.network.couplings) == graph.number_of_edges()
    speeds = dict(zip(plant.network.names, learned.x[1:, 1::2].T, strict=True))
    assert max(np.abs(speeds[i] - speeds[j]).max() for i, j in graph.edges) == pytest.approx(
        0.2, abs=1e-4
    )
    assert (learned.status == Status.OPTIMAL).all()
    assert relative_error(learned.u, oracle.u) < 1e-3


@pytest.mark.parametrize("seed", range(2))
def test_the_inputs_depend_on_neither_grouping_nor_the_links(seed, tmp_path):
    problem = problem_of(**random_goals(seed, ["couplings"], tmp_path))
    plant, names = problem.plant, problem.network.names
    data, settings = recordings_of(plant), {"locality": 0, "offset_free": True}
    whole, apart = (
        closed_loop(plant, Mesh(problem.network, data, shares, None, faults, **settings), 3)
        for shares, faults in ((split(names, 1), None), (split(names, len(names)), Faults(0.2)))
    )
    assert np.abs(whole.u - apart.u).max() < 1e-10


@pytest.mark.parametrize("locality", [0, 1])
@pytest.mark.parametrize("seed", range(4))
def test_nobody_hears_beyond_locality_and_two_hops(seed, locality, tmp_path):
    network = problem_of(**random_goals(seed, ["couplings"], tmp_path)).network
    hops = dict(nx.all_pairs_shortest_path_length(network.graph.to_undirected()))
    for name in network.names:
        assert max(hops[name][other] for other in network.heard(name, locality)) <= locality + 2
        partners = network.partners(name, locality)
        assert partners == network.around([name], locality).partners(name, locality)
        assert all(name in network.partners(other, locality) for other in partners)


@pytest.mark.parametrize("terminal", ["none", "tail"])
def test_a_load_on_one_subsystem_is_shared_by_all(terminal):
    """Equal masses that hang together, and must only come to rest: any inputs that add up do."""
    links = nx.laplacian_matrix(nx.path_graph(4)).toarray()
    a = np.kron(np.eye(4), [[1, 0.2], [0, 0.7]]) - np.kron(links, [[0, 0], [0.2, 0]])
    plant = replace(swing(4), a=a, b=np.kron(np.eye(4), [[0], [0.4]]), x0=np.zeros(8))
    final = []
    for network in (plant.network, coupled(plant, {"each_edge": "u0", "weight": 2}).network):
        group = group_of(network, {"q": [0, 1]}, offset_free=True, terminal=terminal)
        learned = solvers.from_data(group, recordings_of(plant))
        _, u = drive(plant, learned, 300, advance=lambda x, u: a @ x + plant.b @ (u - [1, 0, 0, 0]))
        final.append(u[-1])
    assert np.ptp(final[0]) > 0.1
    assert final[1] == pytest.approx(0.25, abs=2e-3)


def test_a_sum_is_taken_of_the_signals_themselves_far_from_zero():
    plant, offset = swing(3), np.tile([300.0, 20], 3)
    _, x, u = excite(plant, episode=400)
    gap = {"terms": {"s1.x0": 2, "s0.x0": -1}, "target": 300.6, "weight": 5}
    own = {0: {"q": [10, 1]}, 1: {"q": [0, 1]}, 2: {"q": [10, 1]}}
    controller = NetworkController(
        *(x + offset, u + 50, [(0, 1), (1, 2)], [2] * 3, [1] * 3),
        **{"setpoint": [300, 20], "u_safe": 50, "subsystems": own, "couplings": [gap]},
    )
    state = np.zeros(6)
    for _ in range(200):
        state = plant.a @ state + plant.b @ (controller.step(state + offset) - 50)
    assert state[::2] == pytest.approx([0, 0.3, 0], abs=2e-3)


def test_a_limit_that_cannot_be_held_is_named(caplog):
    plant = coupled(swing(3), {"terms": {"s2.x0": 1, "s1.x0": -1}, "max": 0.1})
    for loop in learned_and_oracle(plant, None, 1, x0=np.array([0, 0, 0, 0, 1.0, 0])):
        assert loop.status[0, 2] == Status.INFEASIBLE
    named = "s2: the max of the coupling s2.x0 - s1.x0 cannot be held"
    assert [text[: len(named)] for text in caplog.messages] == [named] * 2


def test_the_couplings_of_a_subsystem_with_no_state_lapse_and_return(caplog):
    plain = swing(4)
    pull = {"terms": {"s1.x0": 1, "s2.x0": -1}, "target": 1, "weight": 10, "min": 0.05}
    data, x = recordings_of(plain), np.array([0, 0, 0.1, 0, 0, 0, 0, 0])
    learned = solvers.from_data(group_of(coupled(plain, pull).network), data)
    held = learned.step(x)
    assert held.u[1] > 0.5
    assert not caplog.messages
    lapsed = [learned.step(np.where(np.arange(8) // 2 == 2, np.nan, x)) for _ in range(3)][-1]
    assert -0.1 < lapsed.u[1] < 0
    assert lapsed.status[1] == Status.DEGRADED
    assert (lapsed.reasons["s1"], lapsed.reasons["s2"]) == ("plans without s2", "no valid reading")
    assert not held.reasons
    assert caplog.text.count("s1: s2 is lost, so these couplings lapse") == 1
    back = learned.step(x)
    assert (back.status == Status.OPTIMAL).all()
    assert relative_error(back.u, held.u) < 1e-3


@pytest.mark.parametrize("lost", [0, 1], ids=["keeper", "other"])
def test_the_couplings_of_a_dead_process_lapse(lost):
    apart = {"terms": {"s0.x0": 1, "s1.x0": -1}, "target": 1, "weight": 10}
    plant = replace(coupled(swing(2), apart), a=0.9 * swing(2).a, x0=np.zeros(4))
    mesh = Mesh(plant.network, recordings_of(plant), [["s0"], ["s1"]], realtime=True)
    mesh.learn()
    notices, send = [], mesh._send
    mesh._send = lambda n, out: notices.append(out) if isinstance(out, Notice) else send(n, out)
    x, answers = run_in_real_time(mesh, plant, 70, before_step=lambda k: k == 9 and mesh.kill(lost))
    name, own = f"s{1 - lost}", 2 * (1 - lost)
    assert (answers[8][name][1], answers[-1][name][1]) == (Status.OPTIMAL, Status.DEGRADED)
    assert x[9, 0] - x[9, 2] > 0.6
    assert abs(x[-1, own]) < 0.01
    lapses = [notice for notice in notices if "lapse" in notice.text]
    assert [notice.subsystem for notice in lapses] == [name]


@pytest.mark.parametrize(
    ("coupling", "message"),
    [
        ({"terms": {"s0.x0": 1, "s3.u0": -1}}, "couplings.0: s0, s3 have no common neighbour"),
        ({"terms": dict.fromkeys(["s0.u0", "s1.u0", "s2.u0", "s3.u0"], 1)}, "no common"),
        ({"each_edge": "x0", "soft": 1}, "soft is the weight of a min or a max"),
        ({"each_edge": "x0", "max": 1, "soft": 0}, "greater than 0"),
        ({"terms": {"s0.y0": 1}}, "a term is a signal"),
        ({"terms": {"s9.x0": 1}}, "there is no subsystem s9"),
        ({"terms": {"s0.x2": 1}}, "there is no s0.x2: s0 has 2 states"),
        ({"terms": {"s0.d0": 1}}, "there is no s0.d0: s0 has 0 disturbances"),
        ({"terms": {"s0.x0": 0}}, "factor on s0.x0 is zero"),
        ({"terms": {"s0.x0": np.inf}}, "finite"),
        ({"terms": {}}, "at least 1 item"),
        ({}, "either terms or each_edge"),
        ({"each_edge": "x0", "terms": {"s0.x0": 1}}, "either terms or each_edge"),
        ({"each_edge": "s0.x0"}, "such as x0 or u0"),
        ({"each_edge": "u1"}, "there is no s1.u1"),
        ({"each_edge": "x0", "weight": 0}, "would do nothing"),
        ({"each_edge": "x0", "weight": -1}, "greater than or equal to 0"),
        ({"each_edge": "x0", "min": 1, "max": 0}, r"min \(1\) is above max"),
        ({"each_edge": "x0", "wieght": 1}, "did you mean weight"),
    ],
)
def test_a_wrong_coupling_is_refused_with_its_cause(coupling, message):
    with pytest.raises(InputError, match=message):
        problem_of(topology={"n": 4}, couplings=[{"weight": 1} | coupling])


@pytest.mark.parametrize("solver", ["paper", "model_based", "centralized_data"])
def test_the_other_solvers_refuse_them_by_name(solver):
    keys = {"controller": {"solver": solver}, "couplings": [{"each_edge": "x0", "weight": 1}]}
    with pytest.raises(InputError, match=f"{solver} does not support couplings"):
        problem_of(topology={"n": 3}, **keys).group()
