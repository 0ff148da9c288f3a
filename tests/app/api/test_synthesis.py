import numpy as np
import pytest

from d3lmpc import DataError, InputError, synthesize
from plant_sim.linear import LinearPlant
from support.plants import excite, random_directed, swing


def response_of(plant, **keys):
    network = plant.network
    _, x, u = excite(plant)
    edges = [(network.position[j], network.position[i]) for j, i in network.graph.edges]
    states, inputs, _ = zip(*network.sizes.values(), strict=True)
    episodes = x.reshape(10, 40, -1), u.reshape(10, 40, -1)
    return synthesize(*episodes, edges, states, inputs, directed=True, **keys)


@pytest.mark.parametrize("terminal", ["zero", "none"])
@pytest.mark.parametrize("seed", range(3))
def test_responses_are_achievable_and_localized(seed, terminal):
    plant = random_directed(seed, 9)
    response, network = response_of(plant, locality=1, terminal=terminal), plant.network
    phi_x, phi_u = response.phi_x, response.phi_u
    np.testing.assert_array_equal(phi_x[0], np.eye(len(plant.x0)))
    later = plant.a.toarray() @ phi_x[:-1] + plant.b.toarray() @ phi_u
    np.testing.assert_allclose(phi_x[1:], later, atol=1e-8)
    assert phi_x[-1].any() == (terminal == "none")
    x, u = network.layout("states"), network.layout("inputs")
    for j in network.names:
        for i in network.names:
            assert i in network.outgoing(j, 1) or not phi_x[:, x[i], x[j]].any()
            assert i in network.outgoing(j, 2) or not phi_u[:, u[i], x[j]].any()


def test_with_no_binding_locality_the_first_input_is_that_of_the_riccati_recursion():
    plant = swing(4)
    a, b = plant.a.toarray(), plant.b.toarray()
    q, r, cost = np.kron(np.eye(4), [[2, 1], [1, 3]]), np.diag([1, 5, 1, 1]), 4 * np.eye(8)
    for _ in range(6):
        gain = -np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a)
        cost = q + a.T @ cost @ (a + b @ gain)
    keys = {"q": q[:2, :2], "q_terminal": 4, "subsystems": {1: {"r": 5}}}
    response = response_of(plant, horizon=6, locality=3, terminal="none", **keys)
    np.testing.assert_allclose(response.phi_u[0], gain, atol=1e-9)


def test_the_controller_reconstructs_the_disturbance_and_achieves_the_response():
    plant = swing(8)
    response = response_of(plant, locality=1)
    controller, disturbances = response.controller(), np.random.default_rng(0).normal(size=(40, 16))
    x = np.zeros(16)
    for t, w in enumerate(disturbances):
        x = x + w
        u = controller.step(x)
        np.testing.assert_allclose(controller.disturbance, w, atol=1e-8)
        recent = range(min(t + 1, 5))
        for actual, phi in ((x, response.phi_x), (u, response.phi_u)):
            expected = sum(phi[k] @ disturbances[t - k] for k in recent)
            np.testing.assert_allclose(actual, expected, atol=1e-8)
        x = plant.a @ x + plant.b @ u


def test_a_response_that_does_not_end_still_stabilizes_or_is_refused():
    plant = swing(8)
    controller, x = response_of(plant, horizon=10, terminal="none").controller(), plant.x0
    for _ in range(100):
        x = plant.a @ x + plant.b @ controller.step(x)
    assert np.abs(x).max() < 1e-3
    unstable = LinearPlant.from_matrices(1.1 * np.eye(1), np.eye(1), np.ones(1), [1], [1])
    with pytest.raises(InputError, match="would be unstable"):
        response_of(unstable, terminal="none", r=1e4).controller()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": 1}, "no response to s0 ends within 1 steps"),
        ({"horizon": 0}, "horizon"),
        ({"u_max": 1}, "no u_max"),
        ({"terminal": "set"}, "terminal must be"),
        ({"subsystems": {7: {}}}, "no subsystem s7"),
    ],
)
def test_bad_arguments_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        response_of(swing(3), **keys)


def test_noise_and_a_bad_state_are_refused():
    random = np.random.default_rng(0)
    with pytest.raises(DataError, match="miss a linear plant"):
        synthesize(random.normal(size=(99, 2)), random.normal(size=(99, 1)), [], [2], [1])
    with pytest.raises(InputError, match="6 finite numbers"):
        response_of(swing(3)).controller().step([np.nan] * 6)
