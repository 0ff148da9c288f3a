"""The driver and its controllers. Arguments such as `out:=FOLDER` go on to the controllers."""

from ament_index_python import get_package_share_path
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch_ros.actions import Node


def generate_launch_description() -> LaunchDescription:
    controllers = IncludeLaunchDescription(
        str(get_package_share_path("d3lmpc") / "launch" / "scenario.launch.py"),
        launch_arguments=[("scenario", str(get_package_share_path("three_carts") / "rig.yaml"))],
    )
    return LaunchDescription([Node(package="three_carts", executable="driver.py"), controllers])
