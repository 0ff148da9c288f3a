"""The swing model on a ring."""

from launch import LaunchDescription

from d3lmpc.launch import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description("ring")
