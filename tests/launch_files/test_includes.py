"""Which launch arguments reach a run that another launch file includes. No process starts."""

import logging

import pytest

pytest.importorskip("launch_ros", reason="launch comes with a ROS 2 installation only")

from launch import LaunchDescription, LaunchDescriptionSource, LaunchService
from launch.actions import DeclareLaunchArgument as Declare
from launch.actions import GroupAction, IncludeLaunchDescription, OpaqueFunction, TimerAction
from launch.actions import SetLaunchConfiguration as Set
from launch.substitutions import LaunchConfiguration

import d3lmpc.launch
from d3lmpc.launcher.launch_arguments import own_arguments


def include(*actions, **arguments):
    source = LaunchDescriptionSource(LaunchDescription(list(actions)))
    return IncludeLaunchDescription(source, launch_arguments=arguments.items())


def run():
    return d3lmpc.launch.launch_description("chain")


def parents_own():
    values = {"host": "robot.local", "clock": "gps", "n": "7", "namespace": "lab", "period": "1"}
    return [Declare(name, default_value=value) for name, value in values.items()]


# The command line's own include comes first. With each launch, the arguments of each of its runs.
CASES = {
    "the command line": (
        lambda: include(run(), n="3", period="0.1"),
        [{"n": "3", "period": "0.1"}],
    ),
    "a parent's defaults": (lambda: include(*parents_own(), include(run())), [{}]),
    "a parent's, given": (lambda: include(*parents_own(), include(run()), host="b", n="9"), [{}]),
    "declared beside the run": (
        lambda: include(Declare("n", default_value="8"), Declare("steps"), run(), steps="4"),
        [{"n": "8", "steps": "4"}],
    ),
    "set after the run": (
        lambda: include(Set("n", "7"), include(run(), Set(LaunchConfiguration("n"), "2"))),
        [{}],
    ),
    "a parent's variable": (lambda: include(Set("n", "7"), include(run())), [{}]),
    "the same name, passed": (
        lambda: include(*parents_own(), include(run(), n=[LaunchConfiguration("n"), "0"])),
        [{"n": "70"}],
    ),
    "one include after another": (
        lambda: include(include(run(), n="2", **{"cost.r": "3"}), include(run(), steps="5")),
        [{"n": "2", "cost.r": "3"}, {"steps": "5"}],
    ),
    "another package's": (
        lambda: include(include(*parents_own(), clock="ptp"), include(run()), host="b"),
        [{}],
    ),
    "through a parent": (
        lambda: include(include(run(), n="2"), include(run()), n="4", period="9"),
        [{"n": "2", "period": "9"}, {"n": "4", "period": "9"}],
    ),
    "set beside the run": (lambda: include(GroupAction([Set("n", "2"), run()])), [{"n": "2"}]),
    "a key in a parent": (
        lambda: include(Declare("limits.u_max", default_value="1"), include(run(), shadow="true")),
        [{"limits.u_max": "1", "shadow": "true"}],
    ),
    "made at launch time": (
        lambda: include(
            *parents_own(), OpaqueFunction(function=lambda _: [include(run(), steps="5")])
        ),
        [{"steps": "5"}],
    ),
    "made by a generator": (
        lambda: include(OpaqueFunction(function=lambda _: (include(run(), n=n) for n in "23"))),
        [{"n": "2"}, {"n": "3"}],
    ),
    "after a timer": (
        lambda: include(
            *parents_own(), TimerAction(period=0.01, actions=[include(run(), steps="5")])
        ),
        [{"steps": "5"}],
    ),
}


@pytest.fixture
def launched(monkeypatch):
    def launch(action):
        heard, service = [], LaunchService()
        monkeypatch.setattr(
            d3lmpc.launch, "_start", lambda _, own: heard.append(own_arguments(own))
        )
        service.include_launch_description(LaunchDescription([action()]))
        assert service.run() == 0
        return heard

    return launch


@pytest.mark.parametrize("case", CASES)
def test_a_run_gets_the_arguments_that_are_meant_for_it(launched, case):
    action, expected = CASES[case]
    assert launched(action) == expected


@pytest.mark.parametrize(("case", "notes"), [("a parent's variable", 1), ("the command line", 0)])
def test_an_ignored_argument_is_named(launched, monkeypatch, case, notes):
    said = []
    monkeypatch.setattr(logging.getLogger("d3lmpc"), "info", lambda *own: said.append(own[1]))
    launched(CASES[case][0])
    assert said == ["n"] * notes
