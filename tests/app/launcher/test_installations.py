"""What is said on other middlewares and older distributions, and when to respawn."""

import math
import os
import subprocess
import sys

import pytest

from d3lmpc.launcher.dds import require_loopback
from d3lmpc.launcher.respawn import Respawner
from d3lmpc.scenario.arguments import default_arguments, resolve
from d3lmpc_core.errors import InputError


@pytest.mark.parametrize(
    ("middleware", "asked_for", "said"),
    [
        ("rmw_fastrtps_cpp", True, None),
        ("rmw_cyclonedds_cpp", True, "not bound to loopback"),
        ("rmw_zenoh_cpp", False, "cannot keep rmw_zenoh_cpp on loopback"),
    ],
)
def test_a_run_that_is_not_confined_says_so(
    d3lmpc, monkeypatch, notes, middleware, asked_for, said
):
    monkeypatch.setenv("RMW_IMPLEMENTATION", middleware)
    require_loopback(d3lmpc.domain, 32, asked_for)
    assert [said in note for note in notes()] == [True] * bool(said)


@pytest.mark.parametrize(
    ("middleware", "words", "said"),
    [
        ("rmw_cyclonedds_cpp", "processes:=32", "at most 32 processes"),
        ("rmw_zenoh_cpp", "ros.discovery:=loopback", "cannot keep rmw_zenoh_cpp on loopback"),
    ],
)
def test_what_a_middleware_cannot_do_is_refused(d3lmpc, middleware, words, said):
    d3lmpc.environment["RMW_IMPLEMENTATION"] = middleware
    result = d3lmpc("launch", "chain", words)
    assert result.returncode == 2
    assert said in result.stderr
    assert not (d3lmpc.folder / "runs").exists()


@pytest.mark.parametrize("words", [["launch", "chain"], ["controller"]])
def test_an_rclpy_without_the_events_executor_gets_one_line(d3lmpc, words):
    # Only the layout of such an installation: it is judged by its files, and never imported.
    packages = d3lmpc.folder / "lib" / "python3" / "site-packages"
    for file, text in (
        (packages / "rclpy" / "__init__.py", "raise AssertionError"),
        (d3lmpc.folder / "share" / "rclpy" / "package.xml", "<version>7.1.3</version>"),
    ):
        file.parent.mkdir(parents=True)
        file.write_text(text)
    d3lmpc.environment["PYTHONPATH"] = os.pathsep.join([str(packages), *sys.path])
    result = d3lmpc(*words)
    assert result.returncode == 2
    assert result.stderr.splitlines() == [
        "error: d3lmpc needs ROS 2 Jazzy or later, with rclpy 7.1.4 or later, and found 7.1.3"
    ]


def test_the_python_of_humble_gets_one_line():
    program = "import sys; sys.version_info = (3, 10, 12); import d3lmpc.launch"
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 1
    assert result.stderr.splitlines() == [
        "error: d3lmpc needs Python 3.11 or later, so ROS 2 Jazzy or later"
    ]


@pytest.mark.parametrize("name", ["", "a b", "/a//b", "/2nd", "~/a", "a;b", "//", "a" * 121])
def test_a_namespace_that_ros_would_refuse_is_refused_by_name(name):
    with pytest.raises(InputError, match=r"ros\.namespace"):
        resolve("chain", {"namespace": name})


def test_the_defaults_shown_for_a_launch_file_are_those_that_apply():
    shown = default_arguments("ring")
    keys = ("n", "steps", "seed", "horizon", "locality", "solver", "clock", "namespace")
    given, plain = (resolve("ring", own)[0] for own in ({key: shown[key] for key in keys}, {}))
    assert given.scenario.model_dump() == plain.scenario.model_dump()
    assert shown["n"] == "64"


def test_respawning_slows_down_gives_up_and_forgives_after_a_healthy_spell():
    now = [0.0]
    respawner = Respawner(lambda: now[0])
    assert [respawner.pause("a", 5) for _ in range(6)] == [0.5, 1, 2, 4, 8, None]
    assert respawner.pause("b", 5) == 0.5
    now[0] = 1000.0
    assert respawner.pause("b", 5) == 0.5
    assert [respawner.pause("c", math.inf) for _ in range(2000)][4:] == [8] * 1996
