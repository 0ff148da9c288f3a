"""Directed graphs, mixed sizes, full weights and polytopes, for both distributed solvers."""

import re

import networkx as nx
import numpy as np
import pytest

from d3lmpc import NotLocalizableError, Status
from d3lmpc.offline import solvers
from d3lmpc_core.identification.predictor import Regression
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.solvers.fast.responses import localized_responses
from d3lmpc_core.solvers.paper.behaviour import Behaviour
from d3lmpc_core.solvers.paper.columns import localized_column
from plant_sim.linear import LinearPlant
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

pytestmark = pytest.mark.parametrize("solver", ["fast", "paper"])


def partly_actuated(n, every):
    plant, inputs = swing(n), [int(i % every == 0) for i in range(n)]
    b = plant.b.toarray()[:, ::every]
    return LinearPlant.from_matrices(plant.a.toarray(), b, plant.x0, [2] * n, inputs)


def learned_parts(solver, group, name, recordings):
    """Each patch member's part of the responses to the owner's states, then of the free ones."""
    network, settings = group.network, group.settings
    if solver == "paper":
        behaviour = Behaviour.of_patch(
            network, name, recordings, settings.horizon, settings.locality
        )
        column = localized_column(network, name, behaviour, settings.locality)
        return {i: np.hstack([column.forced, column.free])[column.parts[i]] for i in column.patch}
    costs = {i: CostRoots.of(o.q, o.r, o.q_terminal) for i, o in group.objectives.items()}
    predictor = Regression(network, name, recordings, settings).unchecked_predictor()
    found, own = localized_responses(network, name, predictor, costs, settings), network.sizes[name]
    return {
        i: np.delete(part, np.s_[own.states : 2 * own.states], 1) for i, part in found.parts.items()
    }


@pytest.mark.parametrize("seed", range(8))
def test_learned_responses_obey_the_dynamics_and_stay_in_their_neighbourhood(solver, seed):
    plant, horizon, locality = random_directed(seed, 10), 4, seed % 3
    group, recordings = group_of(plant.network, horizon=4, locality=locality), recordings_of(plant)
    for name in group.members:
        parts = learned_parts(solver, group, name, recordings)
        count, own = parts[name].shape[1], group.of_states.indices(name)
        x = np.zeros((horizon + 1, group.of_states.size, count))
        u = np.zeros((horizon, group.of_inputs.size, count))
        x[0, own, np.arange(len(own))] = 1.0
        for i, part in parts.items():
            states, inputs = np.split(part, [len(part) - horizon * plant.network.sizes[i].inputs])
            u[:, group.of_inputs[i]] = inputs.reshape(horizon, -1, count)
            if len(states):
                x[1:, group.of_states[i]] = states.reshape(horizon, -1, count)

        assert count >= len(own) + horizon * plant.network.sizes[name].inputs
        assert np.abs(plant.a.toarray() @ x[:-1] + plant.b.toarray() @ u - x[1:]).max() < 1e-7
        hops = nx.single_source_shortest_path_length(plant.network.graph, name)
        for i in group.members:
            assert hops.get(i, np.inf) <= locality or not x[:, group.of_states[i]].any()
            assert hops.get(i, np.inf) <= locality + 1 or not u[:, group.of_inputs[i]].any()


@pytest.mark.parametrize("seed", range(8))
def test_random_directed_networks_get_the_oracles_inputs(solver, seed):
    learned, oracle = learned_and_oracle(
        random_directed(seed), SATURATED, 8, solver=solver, tolerance=1e-6, locality=seed % 3
    )
    assert relative_error(learned.u, oracle.u) < 1e-4
    assert (learned.status == Status.OPTIMAL).all()


@pytest.mark.parametrize(
    ("limits", "settings"),
    [({}, {}), (SATURATED, {}), (SATURATED, {"locality": 1}), (SATURATED, {"horizon": 1})],
)
def test_a_chain_with_every_second_node_actuated_gets_the_oracles_inputs(solver, limits, settings):
    plant = partly_actuated(8, 2)
    learned, oracle = learned_and_oracle(
        plant, limits, 10, solver=solver, tolerance=1e-7, **settings
    )
    assert relative_error(learned.u, oracle.u) < 1e-4


@pytest.mark.parametrize("seed", [1, 3, 5, 7])
def test_full_weights_and_polytopes_get_the_oracles_inputs(solver, seed):
    def objective(name, size):
        random = np.random.default_rng([seed, int(name[1:])])
        q, r = (random.normal(size=(k, k)) for k in (size.states, size.inputs))
        return {
            "q": q @ q.T,
            "r": r @ r.T + 0.3 * np.eye(size.inputs),
            "q_terminal": 3 * q.T @ q,
            "u_polytope": [[*np.ones(size.inputs), 0.1], [*-np.ones(size.inputs), 0.6]],
            "x_polytope": [[*random.normal(size=size.states), 0.5]],
        }

    plant = random_directed(seed, 5)
    learned, oracle = learned_and_oracle(plant, objective, 6, solver=solver, tolerance=1e-6)
    assert relative_error(learned.u, oracle.u) < 1e-3
    assert learned.status.max(axis=1).tolist() == oracle.status.max(axis=1).tolist()
    sums = np.add.reduceat(learned.u, plant.network.layout("inputs").starts, axis=1)
    room = min(0.1 - sums.max(), sums.min() + 0.6)
    assert -1e-15 <= room < 1e-5


def test_a_polytope_on_the_states_binds_as_it_does_for_the_oracle(solver):
    limits = {"x_polytope": [[1, 2, 0.7]]}
    learned, oracle = learned_and_oracle(swing(6), limits, 8, solver=solver, tolerance=1e-6)
    assert relative_error(learned.u, oracle.u) < 1e-4
    assert (learned.x[1:, 0::2] + 2 * learned.x[1:, 1::2]).max() == pytest.approx(0.7, abs=1e-4)


def test_terminal_zero_gets_the_oracles_inputs(solver):
    learned, oracle = learned_and_oracle(
        swing(8), {"u_min": -1, "u_max": 1}, 20, solver=solver, tolerance=1e-6, terminal="zero"
    )
    assert relative_error(learned.u, oracle.u) < 1e-4
    assert np.abs(learned.x[-1]).max() < 1e-2


def test_rate_limits_and_a_set_point_get_the_oracles_inputs(solver):
    keys = SATURATED | {"du_max": 0.1, "setpoint": [0.5, 0]}
    learned, oracle = learned_and_oracle(swing(5), keys, 8, solver=solver, tolerance=1e-6)
    assert relative_error(learned.u, oracle.u) < 1e-4
    assert np.abs(np.diff(learned.u, axis=0)).max() == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("limit", "named"),
    [
        ({"x_max": [9, 0.2]}, "x_max of s2.x1"),
        ({"x_polytope": [[0, 5, 1]]}, "face 0 of x_polytope"),
    ],
)
def test_a_limit_out_of_reach_is_named_and_least_violated_until_it_holds(
    solver, limit, named, caplog
):
    plant, x0 = swing(5), np.zeros(10)
    x0[5] = 2.0
    # A large weight on the input, so that only the limit can saturate it.
    keys = SATURATED | {"r": 100}
    group = group_of(plant.network, lambda i, _: keys | (limit if i == "s2" else {}), solver=solver)
    run = closed_loop(plant, solvers.from_data(group, recordings_of(plant)), 8, x0)

    broken = run.x[1:, 5] > 0.2 + 1e-3
    assert broken[0]
    assert not broken[-1]
    np.testing.assert_allclose(run.u[broken, 2], -0.3, atol=1e-3)
    assert (run.status[broken, 2] == Status.INFEASIBLE).all()
    assert (run.status[:, [0, 1, 3, 4]] != Status.INFEASIBLE).all()
    assert (run.status[-3:] == Status.OPTIMAL).all()
    assert [text.split(". ")[0] for text in caplog.messages] == [
        f"s2: {named} cannot be held; applying the least violating input"
    ]


@pytest.mark.parametrize("seed", range(4))
def test_a_limit_that_can_just_be_held_is_not_called_infeasible(solver, seed):
    plant = swing(6, seed=seed)
    # The least that each first frequency can be, and a little more.
    lowest = (plant.a @ plant.x0)[1::2] - 0.3
    limits = {f"s{i}": {"x_max": [9, max(own + 0.005, 0.3)]} for i, own in enumerate(lowest)}
    learned, oracle = learned_and_oracle(
        plant, lambda i, _: SATURATED | limits[i] | {"r": 30}, 5, solver=solver, tolerance=1e-6
    )
    assert (oracle.status == Status.OPTIMAL).all()
    assert (learned.status == Status.OPTIMAL).all()
    assert relative_error(learned.u, oracle.u) < 1e-3


def test_a_system_that_is_not_localizable_is_refused_by_name(solver):
    plant = partly_actuated(7, 3)
    with pytest.raises(NotLocalizableError) as refusal:
        solvers.from_data(group_of(plant.network, solver=solver, locality=0), recordings_of(plant))
    assert re.match(r"s\d is not localizable at locality 0", str(refusal.value))
