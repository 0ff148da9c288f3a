import doctest
import inspect
import pydoc

import numpy as np
import pytest

from d3lmpc import DataError, InputError, NetworkController, Status, synthesize
from d3lmpc.cli import main
from d3lmpc.scenario.controller import ControllerKeys, Cost, Limits
from support.command import RunFolder
from support.outside_plant import write_log
from support.plants import SATURATED, excite, learned_and_oracle, relative_error, swing

CHAIN = swing(6)
SHAPE = {"edges": [(i, i + 1) for i in range(5)], "state_dims": [2] * 6, "input_dims": [1] * 6}
_, X, U = excite(CHAIN, samples=160, episode=160)


@pytest.mark.parametrize("episodes", [1, 4])
def test_arrays_give_the_oracles_inputs(episodes):
    data = (X, U[:-1]) if episodes == 1 else (np.split(X, 4)[::-1], np.split(U, 4)[::-1])
    controller = NetworkController(*data, **SHAPE, **SATURATED)
    oracle = learned_and_oracle(CHAIN, SATURATED)[1]
    assert relative_error(np.array([controller.step(x) for x in oracle.x[:-1]]), oracle.u) < 1e-3
    assert controller.status == [Status.OPTIMAL] * 6
    assert (controller.planned_x.shape, controller.planned_u.shape) == ((5, 12), (5, 6))


def test_one_subsystem_can_have_its_own_limits():
    controller = NetworkController(X, U, **SHAPE, subsystems={2: {"u_min": -0.01}})
    u = controller.step(np.ones(12))
    assert -0.01 <= u[2] < -0.01 + 1e-12
    assert u[1] < -0.1


def test_a_state_that_is_not_a_number_gets_the_safe_input():
    controller = NetworkController(X, U, **SHAPE, u_safe=0.125)
    u = controller.step([np.nan, *np.ones(11)])
    assert (u[0], controller.status[0]) == (0.125, Status.SAFE)
    assert np.isfinite(u).all()


def test_wrong_arguments_are_named():
    with pytest.raises(DataError, match="12 columns"):
        NetworkController(X.T, U, **SHAPE)
    with pytest.raises(InputError, match="horizon"):
        NetworkController(X, U, **SHAPE, horizon=0)
    with pytest.raises(InputError, match=r"shape \(12,\)"):
        NetworkController(X, U, **SHAPE).step(np.ones(3))


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_a_scenarios_controllers_give_the_inputs_of_simulate(d3lmpc, clock):
    log = write_log(d3lmpc.folder / "log.csv", CHAIN)
    keys = {"limits": SATURATED, "setpoint": [0.1, 0], "data": {"file": log}}
    scenario = d3lmpc.scenario(topology={"n": 6}, clock=clock, **keys)
    run = RunFolder(d3lmpc.folder / "run")
    assert main(["simulate", str(scenario), "--out", str(run.path)]) == 0
    controller, delay = NetworkController.from_scenario(scenario), int(clock == "realtime")
    inputs = np.array([controller.step(x) for x in run.x[: 30 - delay]])
    assert np.abs(inputs - run.u[delay:]).max() < 1e-12


def test_with_a_delay_each_input_is_the_oracles_for_the_next_step():
    controller = NetworkController(X, U, **SHAPE, **SATURATED, delay=1)
    oracle = learned_and_oracle(CHAIN, SATURATED, realtime=True)[1]
    inputs = np.array([controller.step(x) for x in oracle.x[:-2]])
    assert relative_error(inputs, oracle.u[1:]) < 1e-3


def test_a_measured_disturbance_enters_the_plan():
    u, d = np.random.default_rng(0).uniform(-1, 1, (2, 60))
    x = np.zeros(60)
    for k in range(59):
        x[k + 1] = 0.5 * x[k] + u[k] + 2 * d[k]
    data = np.column_stack([x, d]), u[:, None], [], [1], [1]
    controller = NetworkController(*data, disturbance_dims=[1], horizon=1, tolerance=1e-9)
    # The least of (0.5 x + u + 2 d)² + u².
    assert controller.step([1.0, 0.3]) == pytest.approx([-0.55])
    with pytest.raises(InputError, match="disturbance_dims"):
        NetworkController(*data, disturbance_dims=[1, 1])
    with pytest.raises(InputError, match="delay must be 0 or 1"):
        NetworkController(*data, delay=2)
    with pytest.raises(InputError, match="no horizn; did you mean horizon"):
        NetworkController(*data, horizn=2)


def test_the_signature_names_every_key_of_a_scenarios_controllers():
    named = inspect.signature(NetworkController).parameters
    assert named.keys() >= {*ControllerKeys.model_fields, *Cost.model_fields, *Limits.model_fields}


@pytest.mark.parametrize("public", [NetworkController, NetworkController.from_scenario, synthesize])
def test_a_docstring_gives_every_argument_and_an_example_that_runs(public):
    for name, parameter in inspect.signature(public).parameters.items():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert f"    {name}: " in public.__doc__
    names = {"NetworkController": NetworkController, "synthesize": synthesize}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    results = doctest.DocTestRunner().run(example)
    assert results.attempted
    assert not results.failed


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"optional": 1}, "optional must be a list"),
        ({"u": None}, "u must have shape"),
        ({"x": [X, X], "u": None}, "x and u must both be"),
        ({"x": X + 0j}, "x must hold numbers"),
        ({"state_dims": [2.5] * 6}, "whole numbers"),
        ({"input_dims": 1}, "input_dims must be lists"),
        ({"subsystems": [{"q": 1}]}, "subsystems must give keys"),
        ({"subsystems": {0: 1}}, "subsystems must give keys"),
        ({"directed": "no"}, "directed must be"),
        ({"delay": np.ones(2)}, "delay must be"),
        ({"couplings": np.ones(2)}, "couplings must be"),
        ({"on_mismatch": np.ones(2)}, "on_mismatch of s0"),
        ({"observer_gain": 0}, "observer_gain"),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(keys, named):
    with pytest.raises(InputError, match=named):
        NetworkController(**{"x": X, "u": U} | SHAPE | keys)


def test_a_masked_value_counts_as_missing():
    hidden = np.zeros(X.shape, dtype=bool)
    hidden[40, 2] = True
    rows = list(np.ma.array(np.where(hidden, 99.0, X), mask=hidden))
    masked, missing = (
        NetworkController(x, U, **SHAPE) for x in (rows, np.where(hidden, np.nan, X))
    )
    assert masked.step(rows[40]).tolist() == missing.step(rows[40].filled(np.nan)).tolist()
    assert masked.status[1] == Status.SAFE


@pytest.mark.parametrize("public", [NetworkController, synthesize])
def test_help_names_the_types(public):
    text = pydoc.render_doc(public)
    assert "x: 'ArrayLike'" in text
    assert "numpy._typing" not in text
