"""Runs the driver and the controllers for 100 steps, and judges the run's folder."""

import json
import tempfile
import unittest
from pathlib import Path

import launch_testing
import launch_testing.actions
import launch_testing.asserts
import pandas as pd
import pytest
from ament_index_python import get_package_share_path
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription, SetEnvironmentVariable


@pytest.mark.launch_test
def generate_test_description():
    scratch = tempfile.TemporaryDirectory()
    run = Path(scratch.name, "run")
    rig = IncludeLaunchDescription(
        str(get_package_share_path("three_carts") / "rig.launch.py"),
        launch_arguments={"out": str(run), "steps": "100", "stop_after_steps": "true"}.items(),
    )
    # The driver must not reach a real rig on the network.
    local = SetEnvironmentVariable("ROS_AUTOMATIC_DISCOVERY_RANGE", "LOCALHOST")
    description = LaunchDescription([local, rig, launch_testing.actions.ReadyToTest()])
    return description, {"folder": run, "scratch": scratch}


class TestWhileRunning(unittest.TestCase):
    def test_the_run_ends_by_itself(self, proc_info):
        proc_info.assertWaitForShutdown("monitor", timeout=120)


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_every_process_ends_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_run_completes_with_no_finding(self, folder):
        summary = json.loads((folder / "summary.json").read_text())
        assert (summary["status"], summary["findings"]) == ("completed", [])

    def test_the_carts_reach_their_set_points_within_their_speed_limit(self, folder):
        trajectory = pd.read_csv(folder / "trajectory.csv")
        positions, speeds = trajectory.filter(like=".x0"), trajectory.filter(like=".x1")
        assert (positions.tail(20).median() - [0.5, -0.2, 0.25]).abs().max() < 0.005
        assert speeds.abs().max(axis=None) < 0.45
