"""Fails when a change to the scenario or to its log leaves the loop unproven."""

import subprocess

from ament_index_python import get_package_share_path


def test_the_log_is_good_enough_to_control_with():
    scenario = get_package_share_path("three_carts") / "rig.yaml"
    subprocess.run(["d3lmpc", "check", "--strict", scenario], check=True, timeout=300)
