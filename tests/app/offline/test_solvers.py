import itertools

import numpy as np
import pytest

from d3lmpc import InputError, NetworkController, NotLocalizableError, Status
from d3lmpc.offline import solvers
from d3lmpc.offline.recorder import record
from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.problem.capabilities import GIVEN_THE_MODEL
from d3lmpc_core.problem.dimensions import windows_needed
from plant_sim.linear import LinearPlant
from support.outside_data import outside
from support.plants import SATURATED, excite, group_of, swing, to_file

SOLVERS = ("fast", "paper", "model_based", "centralized_data", "centralized_model")
CHAIN = {"topology": {"kind": "chain", "n": 10}, "limits": SATURATED}


def problem(solver, controller=None, **keys):
    chosen = {"solver": solver, "tolerance": 1e-6} | (controller or {})
    return Problem(Scenario.model_validate(CHAIN | keys | {"controller": chosen}))


def inputs(solver, **keys):
    return np.array([step.u for step in Simulation(problem(solver, **keys))])


def test_all_five_solvers_give_the_same_inputs_on_a_saturated_chain():
    runs = [inputs(solver) for solver in SOLVERS]
    assert (np.abs(runs[-1]) > 0.3 - 1e-6).sum() > 10
    for one, other in itertools.combinations(runs, 2):
        assert np.abs(one - other).max() < 1e-3


def test_paper_gives_those_inputs_over_ros(d3lmpc):
    scenario = d3lmpc.scenario(**CHAIN, controller={"solver": "paper", "tolerance": 1e-6})
    run = d3lmpc.run("launch", scenario, "processes:=3")
    assert np.abs(run.u - inputs("centralized_model")).max() < 1e-3
    assert np.abs(run.u - inputs("paper")).max() < 1e-9
    assert run.summary["commands"]["OPTIMAL"] == 300


@pytest.mark.parametrize(
    ("name", "horizon", "limits", "cost"),
    [
        ("chain64.json", 5, {}, 308.797065),
        ("chain64.json", 5, SATURATED, 371.612174),
        ("chain64.json", 4, {}, 342.751264),
        ("grid16.json", 4, {}, 58.040032),
    ],
)
def test_paper_reaches_the_cost_of_the_authors_systems(d3lmpc, name, horizon, limits, cost):
    scenario = d3lmpc.scenario(
        plant={"kind": "linear", "file": outside(f"authors/{name}")},
        controller={"solver": "paper", "tolerance": 1e-6, "horizon": horizon},
        limits=limits,
    )
    summary = d3lmpc.run("simulate", scenario).summary
    assert summary["cost"] == pytest.approx(cost, rel=1e-6)
    assert summary["commands"]["OPTIMAL"] == 30 * summary["subsystems"]


@pytest.mark.parametrize("solver", SOLVERS[1:])
@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"controller": {"terminal": "set"}}, "terminal: set"),
        ({"controller": {"terminal": "set_and_cost"}}, "terminal: set_and_cost"),
        ({"controller": {"history": 1}}, "history"),
        ({"setpoint": [1, 0]}, "offset_free"),
    ],
)
def test_settings_that_need_fast_are_refused_before_any_work(solver, keys, named):
    with pytest.raises(InputError, match=f"{solver} does not support {named}.*use the solver fast"):
        problem(solver, **keys)


def test_paper_in_real_time_is_refused_before_a_process_starts(d3lmpc):
    result = d3lmpc("launch", "chain", "solver:=paper", "clock:=realtime", "--out", "run")
    assert result.returncode == 2
    assert "does not support clock: realtime; use the solver fast" in result.stderr
    assert not (d3lmpc.folder / "run").exists()


def test_centralized_model_says_which_keys_it_does_not_use(caplog):
    with caplog.at_level("INFO", "d3lmpc"):
        problem("centralized_model", {"locality": 1})
    assert "does not use controller.locality, controller.tolerance" in caplog.text


@pytest.mark.parametrize("solver", SOLVERS[2:])
def test_the_baselines_name_a_limit_that_cannot_be_held(solver, caplog):
    own = {"s4": {"limits": {"x_max": [9, -1]}}}
    steps = list(Simulation(problem(solver, subsystems=own, steps=2)))
    assert steps[0].status[4] == Status.INFEASIBLE
    assert steps[0].u[4] == pytest.approx(-0.3, abs=1e-4)
    assert caplog.text.count("s4: x_max of s4.x1 cannot be held") == 1


@pytest.mark.parametrize("solver", SOLVERS[1:4])
def test_a_locality_too_small_is_refused_with_the_smallest_that_works(solver, tmp_path):
    full = swing(7)
    a, b = full.a.toarray(), full.b.toarray()[:, ::2]
    plant = LinearPlant.from_matrices(a, b, full.x0, [2] * 7, [1, 0] * 3 + [1])
    keys = {"plant": {"kind": "linear", "file": to_file(plant, tmp_path / "plant.json")}}
    chosen = {"controller": {"solver": solver, "locality": 0}}
    with pytest.raises(NotLocalizableError, match=r"^s\d .* the smallest that works is 1,"):
        Simulation(Problem(Scenario.model_validate(keys | chosen)))


@pytest.mark.parametrize("solver", SOLVERS[1:4])
@pytest.mark.parametrize("kind", ["swing", "platoon"])
def test_a_plant_that_is_not_exactly_sparse_is_refused_in_favour_of_fast(solver, kind):
    with pytest.raises(InputError, match=r"beyond the graph.* the solver fast"):
        Simulation(problem(solver, {"locality": 0}, plant={"kind": kind, "sampling": "exact"}))


@pytest.mark.parametrize("solver", GIVEN_THE_MODEL)
def test_a_solver_given_the_model_can_record_but_not_learn(solver):
    chosen = problem(solver)
    recordings = record(chosen)
    with pytest.raises(InputError, match=f"{solver} needs a model"):
        solvers.from_data(chosen.group(), recordings)


def test_the_windows_asked_for_centralized_data_are_enough():
    plant = swing(30)
    group = group_of(plant.network, solver="centralized_data")
    windows = windows_needed(plant.network, group.settings)
    _, x, u = excite(plant, 6 * windows, episode=6)
    edges = [(i, i + 1) for i in range(29)]
    episodes = x.reshape(windows, 6, -1), u.reshape(windows, 6, -1)
    controller = NetworkController(*episodes, edges, [2] * 30, [1] * 30, solver="centralized_data")
    oracle = solvers.from_model(group_of(plant.network), plant)
    assert np.abs(controller.step(plant.x0) - oracle.step(plant.x0).u).max() < 1e-3
    assert windows_needed(plant.network, group_of(plant.network).settings) is None


def test_centralized_data_refuses_a_network_beyond_its_reach():
    group = group_of(swing(500).network, solver="centralized_data")
    with pytest.raises(InputError, match=r"rank 3500.*use the solver paper or fast"):
        windows_needed(group.network, group.settings)
