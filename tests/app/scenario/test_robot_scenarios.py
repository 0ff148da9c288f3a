"""Scenarios with a robot: what they resolve to, and which are refused."""

import pickle

import numpy as np
import pytest
from benchmarks.rigs.torque_arm import TorqueArm

from d3lmpc import DataError, InputError, NetworkController, Status
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import SavedData
from support.arms import CONFIG, HOME

SERVO, TORQUE = str(CONFIG / "servo_arm.yaml"), str(CONFIG / "torque_arm.yaml")
MOST = np.array([140, 140, 140, 30, 30, 30])


def wired(file, keys):
    wiring = Wiring(problem := Problem(load_scenario(file, keys)))
    wiring.check_here()
    return problem


@pytest.mark.parametrize(
    ("file", "keys", "cause"),
    [
        (
            SERVO,
            {"limits.u_safe": "null"},
            "default safe input would drive it to 0; set limits.u_safe to hold",
        ),
        (SERVO, {"limits.u_safe": "stay"}, "a list of numbers or hold, not 'stay'"),
        (SERVO, {"controller.offset_free": "false"}, "would pull it towards 0"),
        (SERVO, {"joints.command_topic": "/arm/commands"}, "set joints.interface"),
        (
            SERVO,
            {"joints.measure": "[velocity]", "plant.states": "1", "cost.q": "1"},
            "must measure its position",
        ),
        (
            SERVO,
            {"robot.description": "arm.urdf"},
            "is commanded in position; remove the description",
        ),
        (SERVO, {"stand_in": "arm.xml"}, "needs a servo"),
        (SERVO, {"stand_in": "pendulum"}, "expected pendulums, inverters or an arm's file"),
        (SERVO, {"n": "5"}, "the robot has 6 joints, and the network 5"),
        (TORQUE, {"robot.description": "absent.urdf"}, "there is no file"),
        (TORQUE, {"joints.measure": "[velocity, position]"}, "its position and then its speed"),
        (TORQUE, {"cost.u_price": "1"}, "u_price cannot be combined with robot.description"),
        (TORQUE, {"couplings": "[{terms: {s0.u0: 1, s1.u0: 1}, max: 9}]"}, "a coupling on inputs"),
        (TORQUE, {"subsystems.s1.optional": "true"}, "s1 is not optional"),
        (TORQUE, {"stand_in": "null", "joints": "{}"}, "needs the bridge"),
        ("chain", {"robot.joints": "[a]"}, "robot needs plant.kind external or mujoco"),
    ],
)
def test_scenario_that_cannot_be_driven_as_asked_is_refused(file, keys, cause):
    with pytest.raises(InputError, match=cause):
        wired(file, keys)


@pytest.mark.parametrize(
    ("keys", "in_position"),
    [
        ({}, True),
        ({"limits.u_safe": "0.5"}, True),
        ({"joints.command_topic": "/arm/commands", "joints.applied": "position"}, True),
        (
            {
                "joints.command_topic": "/position_rig/effort_controller/commands",
                "limits.u_safe": "null",
            },
            False,
        ),
        ({"joints.interface": "velocity", "limits.u_safe": "null"}, False),
    ],
)
def test_only_joints_in_position_start_from_where_they_stand(keys, in_position):
    objective = wired(SERVO, keys).objectives["s3"]
    assert objective.commands_position == objective.keeps_pose == in_position


def test_position_on_any_topic_needs_a_safe_input():
    topics = "{states: [/a.position, /a.speed], inputs: [/position_controller.data]}"
    keys = {"n": "1", "plant.kind": "external", "clock": "realtime", "topics": topics}
    with pytest.raises(InputError, match="would drive to 0 at the start"):
        wired("chain", keys)
    wired("chain", keys | {"limits": "{u_safe: hold, u_start: 1}"})


def test_description_gives_default_limits_and_the_controllers_get_no_torques():
    problem = wired(TORQUE, {"subsystems.s4.limits.u_max": "5", "limits.x_min": "[-2, -1]"})
    drives = problem.dynamics.group
    assert drives.stacked("u_max").tolist() == [140, 140, 140, 30, 5, 30]
    assert drives.stacked("u_min").tolist() == (-MOST).tolist()
    own = problem.objectives["s4"]
    assert (own.x_min.tolist(), own.x_max.tolist(), own.u_max) == ([-2, -1], [3.1, 3], np.inf)


@pytest.fixture
def simulated(d3lmpc):
    return d3lmpc.scenario(
        plant={"kind": "mujoco", "file": CONFIG / "servo_arm.xml", "x0": [0.3, 0]},
        robot={"description": CONFIG / "arm.urdf", "armature": 0.1},
        clock="realtime",
        period=0.01,
        steps=200,
        controller={"locality": 0, "terminal": "tail", "history": 1},
        cost={"q": [1e4, 1], "r": 0.01},
        data={"samples": 600, "dither": 40},
    )


def test_simulation_logs_torques_and_its_log_gives_the_same_controllers(d3lmpc, simulated):
    run = d3lmpc.run("simulate", simulated)
    assert np.abs(run.x[-1, 0::2]).max() < 2e-3
    assert (np.abs(run.u) <= MOST).all()
    assert (np.abs(run.u) == MOST).any()
    assert run.summary["commands"]["DEGRADED"] > 0
    arm = TorqueArm(CONFIG / "servo_arm.xml", 0)
    weight = arm._dynamics(arm._ideal, HOME, 0 * HOME)[1]
    assert run.u[-20:].mean(axis=0) == pytest.approx(weight, abs=1.1)
    assert np.nanmean(run.columns(".u0", "log.csv"), axis=0) == pytest.approx(weight, abs=4)
    again = d3lmpc.run("simulate", simulated, f"data.file:={run.path / 'log.csv'}")
    assert again.u[:20] == pytest.approx(run.u[:20], abs=1e-3)


def test_python_takes_and_gives_torques(simulated, caplog):
    controller, x = NetworkController.from_scenario(simulated), np.zeros(12)
    assert (np.abs(controller.step(np.full(12, np.nan))) <= MOST).all()
    assert set(controller.status) == {Status.SAFE}
    acted, following = controller.step(x), controller.step(x)
    told, cheated = pickle.loads(pickle.dumps(controller)), pickle.loads(pickle.dumps(controller))
    u = controller.step(x)
    assert told.step(x, applied=acted) == pytest.approx(u)
    assert cheated.step(x, applied=acted + np.eye(6)[1] * 20)[1] > u[1] + 1
    assert following[1] < -20
    controller.step(x, schedule={"s1.u0.max": [0]})
    assert "s1.u0.max cannot be combined with robot.description" in caplog.text


def test_saved_accelerations_are_not_taken_for_torques(tmp_path):
    problem = Problem(load_scenario(TORQUE))
    saved = SavedData.under(tmp_path, problem.network, problem.settings)
    saved.save("s0", Recording(np.arange(3), np.zeros((3, 2)), np.ones((3, 1))))
    assert saved.load("s0").inputs.sum() == 3
    with pytest.raises(DataError, match=r"was saved with robot\.description"):
        SavedData(tmp_path, problem.network, 0.01).load("s0")
