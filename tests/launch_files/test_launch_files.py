"""The launch files under launch_testing. `test_launch.py` makes the same checks without it."""

import os
import sys
import tempfile
import unittest
from pathlib import Path

import pytest

pytest.importorskip("launch_testing", reason="launch_testing comes with a ROS 2 installation only")
# `launch_test FILE` does not read pytest's settings.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import launch_testing
import launch_testing.actions
import launch_testing.asserts
import launch_testing.markers
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource

from support.command import RunFolder, wait_for
from support.launch_checks import ARGUMENTS, LAUNCHES, check_finished_run
from support.outside_data import ROOT


@pytest.mark.launch_test
@launch_testing.parametrize("name", list(LAUNCHES))
@launch_testing.markers.keep_alive
def generate_test_description(name):
    os.environ.setdefault("ROS_DOMAIN_ID", "19")
    scratch = tempfile.TemporaryDirectory()
    run = RunFolder(Path(scratch.name, "run"))
    arguments = ARGUMENTS | {"out": str(run.path), "scenario": LAUNCHES[name]}
    source = PythonLaunchDescriptionSource(str(ROOT / "launch" / f"{name}.launch.py"))
    included = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    description = LaunchDescription([included, launch_testing.actions.ReadyToTest()])
    return description, {"folder": run, "scratch": scratch}


class TestWhileRunning(unittest.TestCase):
    def test_the_run_ends_by_itself(self, folder):
        wait_for((folder.path / "run.png").exists, 120)


@launch_testing.post_shutdown_test()
class TestAfterwards(unittest.TestCase):
    def test_every_process_ends_cleanly(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)

    def test_the_folder_holds_the_oracles_inputs(self, folder, name):
        check_finished_run(folder, LAUNCHES[name])
