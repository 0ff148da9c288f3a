"""Arms under torque, from a log near home through `tune` and across their workspace."""

import numpy as np
import pytest
import yaml
from benchmarks import arms
from benchmarks.rigs.torque_arm import MOST_RIPPLE, TorqueArm

from d3lmpc import NetworkController, Status
from d3lmpc.rehearsal.armature import missing_armature
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from support.outside_data import outside, outside_plant

URDF = arms.CONFIG / "arm.urdf"


def test_arm_from_a_urdf_follows_as_well_as_the_best_computed_torque(tmp_path):
    arm = TorqueArm(URDF, seed=0)
    scenario = arms.tuned(URDF, arm.log(40), tmp_path)
    assert yaml.safe_load(scenario.read_text())["robot"]["armature"] == pytest.approx(
        [0.1] * 6, rel=0.25
    )
    for payload in arms.PAYLOADS:
        score, optimal = arms.ours(arm, scenario, payload)
        assert score.error < arms.MOST_OF_COMPUTED_TORQUE * arm.best_computed_torque(payload).error
        assert score.ripple < MOST_RIPPLE
        assert optimal == 1

    for armature, is_missing in (("null", True), ("0.1", False)):
        problem = Problem(load_scenario(str(scenario), {"robot.armature": armature}))
        assert bool(missing_armature(problem.dynamics, problem.given_data())) == is_missing


def test_loop_from_a_log_in_which_friction_held_the_joints_does_not_pass(d3lmpc):
    file = outside("robots/panda.xml")
    arm = TorqueArm(file, seed=1)
    scenario = arms.tuned(file, arm.log(20), d3lmpc.folder)
    assert arms.ours(arm, scenario, 0.0)[0].ripple < MOST_RIPPLE
    assert "armature" not in scenario.read_text()
    bold = "controller:={horizon: 3, locality: 0, terminal: tail, history: 1, move_suppression: 10}"
    checked = d3lmpc("check", scenario, bold)
    assert checked.returncode == 2
    assert "on the arm as it is described, the loop" in " ".join(
        (checked.stdout + checked.stderr).split()
    )


@pytest.mark.parametrize("name", ["panda", "ur5e"])
def test_other_peoples_arm_and_log(tmp_path, name):
    file = outside(f"robots/{name}.xml")
    arm = outside_plant("robots").Robot(file)
    controller = NetworkController.from_scenario(arms.tuned(file, arm.record(), tmp_path))
    path, statuses = arm.path(np.full(arm.n, 1.2), 2.0), set()

    def law(x, ahead):
        torques = controller.step(x, ahead)
        statuses.update(controller.status)
        return torques

    error, ripple = arm.score(law, path)
    assert error < 1.2 * min(arm.score(arm.computed_torque(w), path)[0] for w in (35, 40, 45, 50))
    assert ripple < MOST_RIPPLE
    assert statuses == {Status.OPTIMAL}
