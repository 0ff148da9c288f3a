"""A launch file of your own: a driver, and beside it a controller for each of its two carts."""

import sys
from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

HERE = Path(__file__).parent


def controller(subsystem: str, cart: str) -> Node:
    return Node(
        package="d3lmpc",
        executable="controller",
        namespace=cart,
        parameters=[
            {
                "scenario": str(HERE / "carts.yaml"),
                "subsystems": [subsystem],
                "data.saved": ParameterValue(LaunchConfiguration("data"), value_type=str),
            }
        ],
        remappings=[("state", "measured"), ("command", "force")],
        output="screen",
    )


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "data",
                default_value=str(Path("runs", "carts").absolute()),
                description="The full path of the folder that keeps the recordings.",
            ),
            Node(executable=sys.executable, arguments=[str(HERE / "driver.py")], output="screen"),
            controller("s0", "left"),
            controller("s1", "right"),
        ]
    )
