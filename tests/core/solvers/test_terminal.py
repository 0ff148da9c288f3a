import numpy as np
import pytest
import scipy.linalg
from scipy.optimize import linprog

from d3lmpc.offline import solvers
from d3lmpc_core.baselines.centralized import CentralizedModel
from d3lmpc_core.errors import InputError
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.qp import QuadraticProgram
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.solvers.fast.terminal.faces import learn_faces
from plant_sim.linear import LinearPlant
from support.links import Faults, Mesh, split
from support.plants import closed_loop, group_of, recordings_of, relative_error, swing, to_file

# Inputs cost so much that a short horizon sees no reason to act until it is too late.
COUNT, HORIZON, X_MAX, U_MAX, R = 3, 3, 4.0, 0.5, 1000.0
KEYS = {"r": R, "u_min": -U_MAX, "u_max": U_MAX, "x_min": -X_MAX, "x_max": X_MAX}
A = np.kron(np.eye(COUNT), [[1.3, 0.5], [0, 1.2]])
A += np.kron(np.eye(COUNT, k=1) + np.eye(COUNT, k=-1), [[0, 0], [0.02, 0]])
B = np.kron(np.eye(COUNT), [[0], [1.0]])
PLANT = LinearPlant.from_matrices(A, B, np.tile([0.2, -0.1], COUNT), [2] * COUNT, [1] * COUNT)
DATA = recordings_of(PLANT, samples=200, episode=10)


def learned_faces(plant, keys, data, **settings):
    """The whole terminal set as normals @ x <= 1, and each subsystem's part."""
    group = group_of(plant.network, keys, **settings)
    costs = {i: CostRoots.of(o.q, o.r, o.q_terminal) for i, o in group.objectives.items()}
    preparation, heard = learn_faces(group, data, costs), None
    try:
        while True:
            request = preparation.send(heard)
            heard = request and request.payloads
    except StopIteration as finished:
        parts = finished.value
    layout, rows = plant.network.layout("states"), []
    for name, part in parts.items():
        near = plant.network.incoming(name, group.settings.locality + 1)
        rows.append(
            part.normals @ np.eye(layout.size)[np.concatenate([layout.indices(j) for j in near])]
        )
    return np.vstack(rows), parts


def predictions(steps):
    """x(1..steps) = free @ x0 + forced @ u, on the true model."""
    powers = [np.linalg.matrix_power(A, k) for k in range(steps + 1)]
    forced = [[powers[t - s] @ B if s <= t else 0 * B for s in range(steps)] for t in range(steps)]
    return np.vstack(powers[1:]), np.block(forced)


def can_keep_limits(x, steps, final=None):
    """Whether any inputs keep the limits, and end with final[0] @ x <= final[1]."""
    free, forced = predictions(steps)
    rows, bounds = [forced, -forced], [X_MAX - free @ x, X_MAX + free @ x]
    if final is not None:
        rows.append(final[0] @ forced[-len(x) :])
        bounds.append(final[1] - final[0] @ free[-len(x) :] @ x)
    cost = np.zeros(forced.shape[1])
    return linprog(cost, np.vstack(rows), np.concatenate(bounds), bounds=(-U_MAX, U_MAX)).success


def feasible_starts(terminal, count):
    """Random directions, at 30% to 99% of the way to the edge of the feasible set."""
    final = np.vstack([np.eye(len(A)), -np.eye(len(A))]), 0.0
    if terminal != "zero":
        final = learned_faces(PLANT, KEYS, DATA, terminal=terminal)[0], 1.0
    random, starts = np.random.default_rng(0), []
    for _ in range(count):
        direction, inside, outside = random.uniform(-1, 1, len(A)), 0.0, 2 * X_MAX
        for _ in range(9):
            middle = (inside + outside) / 2
            feasible = can_keep_limits(middle * direction, HORIZON, final)
            inside, outside = (middle, outside) if feasible else (inside, middle)
        starts.append(direction * inside * random.uniform(0.3, 0.99))
    return starts


def controller(terminal, **settings):
    group = group_of(PLANT.network, KEYS, terminal=terminal, horizon=HORIZON, **settings)
    return solvers.from_data(group, DATA)


@pytest.mark.timeout(600)
@pytest.mark.parametrize("terminal", ["zero", "set", "set_and_cost"])
@pytest.mark.parametrize("count", [10, pytest.param(100, marks=pytest.mark.study)])
def test_terminal_ingredients_keep_the_limits_that_plain_mpc_loses(terminal, count):
    starts, learned = feasible_starts(terminal, count), controller(terminal)
    plain = CentralizedModel(group_of(PLANT.network, KEYS, horizon=HORIZON), PLANT.a, PLANT.b)
    x = starts[0]
    for _ in range(40):
        if not can_keep_limits(x, 30):
            break
        x = A @ x + B @ plain.step(x).u
    assert not can_keep_limits(x, 30), "plain MPC should reach a state that no inputs can save"

    for start in starts:
        loop = closed_loop(PLANT, learned, 12 if terminal == "set" else 30, start)
        assert np.abs(loop.x[1:]).max() <= X_MAX * (1 + 1e-3)
        assert np.abs(loop.u).max() <= U_MAX
        assert (loop.status != Status.INFEASIBLE).all()
        assert can_keep_limits(loop.x[-1], 30)
        if terminal != "set":
            assert np.abs(loop.x[-1]).max() < 0.01 * np.abs(loop.x).max()


def test_with_terminal_zero_the_optimal_value_falls_by_the_stage_cost():
    learned = controller("zero", tolerance=1e-8)
    for x in feasible_starts("zero", 100):
        bound = np.inf
        for _ in range(8):
            answer = learned.step(x)
            value = x @ x + (answer.planned_x**2).sum() + R * (answer.planned_u**2).sum()
            assert value <= bound * (1 + 1e-4)
            bound = value - x @ x - R * answer.u @ answer.u
            x = A @ x + B @ answer.u


@pytest.mark.parametrize("terminal", ["set", "set_and_cost"])
def test_the_distributed_solution_is_that_of_one_qp_on_the_true_model(terminal):
    normals, parts = learned_faces(PLANT, KEYS, DATA, terminal=terminal)
    free, forced = predictions(HORIZON)
    m, gauged = forced.shape[1], terminal == "set_and_cost"
    weight = gauged * sum(part.weight_factor * part.stage_cost for part in parts.values())
    hessian = scipy.linalg.block_diag(forced.T @ forced + R * np.eye(m), weight)
    faces = np.column_stack([normals @ forced[-len(A) :], -np.ones(len(normals))])
    constraints = np.vstack([np.eye(m + 1), np.pad(forced, ((0, 0), (0, 1))), faces])
    learned = controller(terminal, tolerance=1e-7, max_iterations=100_000)
    for x in feasible_starts(terminal, 4):
        low = np.concatenate(
            [[-U_MAX] * m, [1 - gauged], -X_MAX - free @ x, [-np.inf] * len(faces)]
        )
        high = np.concatenate([[U_MAX] * m, [1], X_MAX - free @ x, -normals @ free[-len(A) :] @ x])
        best = QuadraticProgram(hessian, constraints, low, high).solve(
            np.append(forced.T @ free @ x, 0)
        )
        assert relative_error(learned.step(x).u, best[:COUNT]) < 1e-3


def test_a_certified_set_is_invariant_on_the_true_model():
    """Ten subsystems, so that no neighbourhood is the whole network."""
    plant, keys = swing(10), {"u_min": -0.3, "u_max": 0.3}
    normals, parts = learned_faces(plant, keys, recordings_of(plant), terminal="set", locality=1)
    contraction = max(part.contraction for part in parts.values())
    assert contraction <= 1
    ones, random = np.ones(len(normals)), np.random.default_rng(0)
    for _ in range(50):
        corner = linprog(random.normal(size=20), normals, ones, bounds=(None, None)).x
        room = contraction + 1e-6 - normals @ (plant.a @ corner)
        assert linprog(np.zeros(10), normals @ plant.b.toarray(), room, bounds=(-0.3, 0.3)).success


@pytest.mark.parametrize("terminal", ["set", "set_and_cost"])
def test_single_nodes_on_lossy_links_agree_with_one_group(terminal):
    plant, keys = swing(6), {"u_min": -1, "u_max": 1, "x_min": -2, "x_max": 2}
    data, names = recordings_of(plant), plant.network.names
    meshes = (
        Mesh(
            plant.network,
            data,
            split(names, count),
            keys,
            Faults(0.1, 0.1, 0.1),
            terminal=terminal,
            locality=1,
        )
        for count in (1, 6)
    )
    whole, single = (closed_loop(plant, mesh, 2) for mesh in meshes)
    assert np.abs(whole.u - single.u).max() < 1e-9


@pytest.mark.parametrize("terminal", ["zero", "set", "set_and_cost"])
def test_each_option_runs_over_ros_and_reports_its_certificate(d3lmpc, terminal):
    scenario = d3lmpc.scenario(
        plant={"kind": "linear", "file": to_file(PLANT, d3lmpc.folder / "plant.json")},
        controller={"terminal": terminal, "horizon": HORIZON},
        cost={"r": R},
        limits={key: value for key, value in KEYS.items() if key != "r"},
        steps=12,
    )
    run, simulated = (
        d3lmpc.run("launch", scenario, "processes:=3"),
        d3lmpc.run("simulate", scenario),
    )
    assert np.abs(run.u - simulated.u).max() < 1e-9
    assert np.abs(run.x).max() <= X_MAX
    if terminal != "zero":
        assert run.summary["terminal"]["invariant"]
        assert run.summary["terminal"]["stabilizing"] == (terminal == "set_and_cost")
        assert "certified invariant" in run.output


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "needs limits on s0"),
        ({"u_min": 0, "u_max": 1}, "zero strictly inside"),
        (KEYS | {"du_max": 1}, "du_max"),
    ],
)
def test_what_the_certificate_does_not_cover_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        solvers.from_data(group_of(PLANT.network, keys, terminal="set"), DATA)
