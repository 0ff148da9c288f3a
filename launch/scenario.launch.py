"""The scenario file given as `scenario:=FILE`."""

from launch import LaunchDescription

from d3lmpc.launch import launch_description


def generate_launch_description() -> LaunchDescription:
    return launch_description()
