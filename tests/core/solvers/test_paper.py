import numpy as np
import pytest
import scipy.linalg

from d3lmpc import DataError, InputError, Status
from d3lmpc.offline import solvers
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.identification.recording import split_by_subsystem
from d3lmpc_core.solvers.paper.behaviour import Behaviour
from d3lmpc_core.solvers.paper.columns import localized_column
from plant_sim.linear import LinearPlant
from support.links import Faults, Mesh, split
from support.plants import (
    SATURATED,
    closed_loop,
    excite,
    group_of,
    learned_and_oracle,
    random_directed,
    recordings_of,
    relative_error,
    swing,
)


def learn(plant, data=None, objective=None, solver="paper", **settings):
    group = group_of(plant.network, objective, solver=solver, **settings)
    return solvers.from_data(group, split_by_subsystem(plant.network, *(data or excite(plant))))


def assert_same_affine_set(column, forced, free):
    projections = [basis @ basis.T for basis in map(scipy.linalg.orth, (column.free, free))]
    np.testing.assert_allclose(*projections, atol=1e-7)
    offset = column.forced - forced
    np.testing.assert_allclose(projections[0] @ offset, offset, atol=1e-7)


def test_the_column_set_is_theorem_2_written_out():
    plant, depth = swing(9), 4
    _, x, u = excite(plant, samples=90, episode=90)

    def hankel(signals, node, times):
        own = signals.reshape(90, 9, -1)[:, node]
        return np.vstack([own[t : 90 - depth + 1 + t].T for t in times])

    # Locality 1 around node 4: states at 3 to 5, inputs at 2 to 6, and the ring at 1 and 7.
    zero = [hankel(x, i, [0]) for i in (3, 5)] + [hankel(x, i, range(4)) for i in (1, 2, 6, 7)]
    constraints = np.vstack([hankel(x, 4, [0]), *zero, *(hankel(u, i, range(3)) for i in (1, 7))])
    g = np.linalg.pinv(constraints, 1e-10)[:, :2]
    response = np.vstack(
        [
            np.vstack([hankel(x, i, range(1, 4))] * (3 <= i <= 5) + [hankel(u, i, range(3))])
            for i in range(2, 7)
        ]
    )
    free = scipy.linalg.orth(response @ scipy.linalg.null_space(constraints, 1e-10), 1e-8)

    data = split_by_subsystem(plant.network, np.arange(90), x, u)
    behaviour = Behaviour.of_patch(plant.network, "s4", data, depth - 1, 1)
    assert_same_affine_set(localized_column(plant.network, "s4", behaviour, 1), response @ g, free)


@pytest.mark.parametrize("seed", range(3))
def test_local_data_global_data_and_the_model_give_the_same_columns(seed):
    plant = random_directed(seed, 9)
    network, data = plant.network, recordings_of(plant)
    whole = Behaviour.of_network(network, data, 4)
    for name in network.names:
        model = Behaviour.of_model(network, network.patch(name, 1), plant.a, plant.b, 4)
        true = localized_column(network, name, model, 1)
        for behaviour in (whole, Behaviour.of_patch(network, name, data, 4, 1)):
            learned = localized_column(network, name, behaviour, 1)
            assert_same_affine_set(learned, true.forced, true.free)


@pytest.mark.parametrize("faces", [False, True])
def test_convergence_does_not_depend_on_the_scale_of_the_state(faces):
    plant, plans, iterations = swing(6), [], set()
    for scale in (1.0, 1e-200, 1e30):
        limits = {"u_polytope": [[-1, 0.3 * scale]]} if faces else {"u_min": -0.3 * scale}
        commands = learn(plant, objective=limits).step(plant.x0 * scale)
        plans.append(commands.planned_u / scale)
        iterations.add(tuple(commands.iterations))
        assert (commands.status == Status.OPTIMAL).all()
        assert relative_error(plans[-1], plans[0]) < 1e-6
    assert len(iterations) == 1


def test_a_state_of_zero_gives_inputs_of_zero():
    commands = learn(swing(5), objective=SATURATED).step(np.zeros(10))
    assert not commands.u.any()
    assert (commands.status == Status.OPTIMAL).all()


@pytest.mark.parametrize("elsewhere", [0.0, 1e-9])
def test_a_disturbance_at_one_node_gets_the_oracles_inputs(elsewhere):
    x0 = np.full(60, elsewhere)
    x0[7] = 1.0
    learned, oracle = learned_and_oracle(
        swing(30), SATURATED, 4, x0, solver="paper", tolerance=1e-6, locality=0
    )
    assert relative_error(learned.u, oracle.u) < 1e-4


@pytest.mark.parametrize(
    ("plant", "keys"),
    [
        (swing(12, "tree"), SATURATED),
        (swing(9, "grid"), SATURATED),
        (swing(8), {"q": [100, 0.1], "r": 0.01, "u_min": -1, "u_max": 1}),
        (swing(8), {"q": [0, 1], "r": 1e3, "x_max": [1.3, 9]}),
        (swing(8), SATURATED | {"q": 1e6, "r": 1e6}),
    ],
)
def test_the_default_penalty_serves_other_graphs_and_weights(plant, keys):
    learned, oracle = learned_and_oracle(plant, keys, 4, solver="paper", tolerance=1e-6)
    assert (learned.status == Status.OPTIMAL).all()
    assert learned.iterations.max() < 500
    assert relative_error(learned.u, oracle.u) < 1e-3


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_a_limit_on_a_state_that_inputs_barely_reach_does_no_harm(solver):
    full = swing(3)
    a = full.a.toarray()
    a[3, [0, 4]] *= 1e-6
    plant = LinearPlant.from_matrices(a, full.b.toarray()[:, ::2], full.x0, [2] * 3, [1, 0, 1])
    keys = SATURATED | {"x_max": 9}
    learned, oracle = learned_and_oracle(plant, keys, 4, solver=solver, tolerance=1e-6)
    assert relative_error(learned.u, oracle.u) < 1e-4


@pytest.mark.parametrize("solver", ["paper", "model_based", "centralized_data"])
def test_the_units_of_the_states_do_not_matter(solver):
    plant, unit = swing(5), np.array([1e5, 1e-3] * 5)
    steps, x, u = excite(plant)
    a, b = plant.a.toarray() * unit[:, None] / unit, plant.b.toarray() * unit[:, None]
    scaled = LinearPlant.from_matrices(a, b, plant.x0 * unit, [2] * 5, [1] * 5)
    keys, settings = SATURATED | {"q": unit[:2] ** -2}, {"solver": solver, "tolerance": 1e-6}
    if solver == "model_based":
        stepper = solvers.from_model(group_of(plant.network, keys, **settings), scaled)
    else:
        stepper = learn(scaled, (steps, x * unit, u), keys, **settings)
    oracle = CentralizedModel(group_of(plant.network, SATURATED), plant.a, plant.b)
    assert relative_error(closed_loop(scaled, stepper, 5).u, closed_loop(plant, oracle, 5).u) < 1e-4


@pytest.mark.parametrize(
    ("plant", "keys"),
    [
        (swing(12), lambda i, _: SATURATED | ({"x_max": [9, 0]} if i == "s1" else {})),
        (random_directed(2), lambda _, size: {"u_polytope": [[*np.ones(size.inputs), 0.05]]}),
    ],
)
def test_inputs_depend_on_neither_grouping_nor_the_links(plant, keys):
    network, data, settings = (
        plant.network,
        recordings_of(plant),
        {"solver": "paper", "locality": 1},
    )
    together = closed_loop(plant, solvers.from_data(group_of(network, keys, **settings), data), 2)
    for count in (3, len(network.names)):
        faults = Faults(loss=0.1, duplication=0.1, delay=0.01)
        mesh = Mesh(network, data, split(network.names, count), keys, faults, **settings)
        mesh.learn()
        apart = closed_loop(plant, mesh, 2)
        np.testing.assert_allclose(apart.u, together.u, rtol=0, atol=1e-10)
        assert apart.status.tolist() == together.status.tolist()
        assert apart.iterations.tolist() == together.iterations.tolist()


def test_a_lost_state_degrades_only_its_partners_and_only_for_that_step():
    plant = swing(10)
    loop, lost = learn(plant, objective=SATURATED), plant.x0.copy()
    before = loop.step(plant.x0)
    lost[0] = np.nan
    assert loop.step(lost).status.tolist() == [Status.DEGRADED] * 4 + [Status.OPTIMAL] * 6
    np.testing.assert_array_equal(loop.step(plant.x0).u, before.u)


def test_limits_may_change_while_running():
    plant, tighter = swing(5), {"u_min": -0.05, "du_max": 0.02}
    loop = learn(plant, tolerance=1e-6)
    loop.controller.change_objective("s1", **tighter)
    group = group_of(plant.network, lambda i, _: tighter if i == "s1" else {})
    runs = [closed_loop(plant, s, 4) for s in (loop, CentralizedModel(group, plant.a, plant.b))]
    assert relative_error(runs[0].u, runs[1].u) < 1e-4


def test_exact_data_far_from_the_origin_are_learned():
    plant = swing(5)
    steps, x, u = excite(plant)
    # A common angle is an equilibrium, so the shifted run is a run of the same plant.
    data = split_by_subsystem(plant.network, steps, x + [200, 0] * 5, u)
    learned, oracle = learned_and_oracle(plant, data=data, steps=4, solver="paper", tolerance=1e-6)
    assert relative_error(learned.u, oracle.u) < 1e-4


@pytest.mark.parametrize("solver", ["paper", "centralized_data"])
@pytest.mark.parametrize("spoil", ["noise", "offset", "hidden"])
def test_inexact_data_are_refused_in_favour_of_fast(solver, spoil):
    plant = swing(5)
    steps, x, u = excite(plant)
    if spoil == "hidden":
        a, b = plant.a.toarray()[1::2, 1::2] + np.eye(5, k=1) + np.eye(5, k=-1), np.eye(5)
        plant, x = LinearPlant.from_matrices(a, b, np.ones(5), [1] * 5, [1] * 5), x[:, 1::2]
    else:
        x = x + (1e-6 * np.random.default_rng(0).normal(size=x.shape) if spoil == "noise" else 0.1)
    with pytest.raises(DataError, match=r"miss a linear plant .* need the solver fast"):
        learn(plant, (steps, x, u), solver=solver)


def test_a_coupling_beyond_the_graph_is_refused_in_favour_of_fast():
    plant = swing(9)
    a = plant.a.toarray()
    a[1, 16] = 1e-4
    coupled = LinearPlant.from_matrices(a, plant.b.toarray(), plant.x0, [2] * 9, [1] * 9)
    with pytest.raises(DataError, match=r"signals of s0 miss .* need the solver fast"):
        learn(plant, excite(coupled))


@pytest.mark.parametrize("samples", [3, 30])
def test_too_few_samples_are_refused(samples):
    with pytest.raises(DataError, match=r"s0 has too few samples"):
        learn(swing(5), excite(swing(5), samples))


def test_feedback_without_dither_is_refused():
    plant = swing(5)
    steps, x, u = excite(plant)
    for k in range(len(x)):
        if k % 40:
            x[k] = plant.a @ x[k - 1] + plant.b @ u[k - 1]
        u[k, 1] = -0.5 * x[k, 3]
    with pytest.raises(DataError, match=r"do not vary independently.* s1"):
        learn(plant, (steps, x, u))


def test_the_core_refuses_settings_that_it_would_ignore():
    plant = swing(3)
    with pytest.raises(InputError, match="history; use the solver fast"):
        learn(plant, history=1)
    with pytest.raises(InputError, match="terminal: set needs the solver fast"):
        CentralizedModel(group_of(plant.network, terminal="set"), plant.a, plant.b)
