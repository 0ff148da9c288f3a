"""The exit status and messages of the real `ros2 launch`."""

import os
import shutil
import signal
import time

import pytest

from support.command import wait_for
from support.outside_plant import OutsidePlant, write_log
from support.plants import learned_and_oracle, relative_error, swing

pytestmark = pytest.mark.skipif(not shutil.which("ros2"), reason="needs the ros2 command")


def launch(d3lmpc, *arguments):
    out = d3lmpc.folder / "run"
    return d3lmpc.spawn(
        ["ros2", "launch", "d3lmpc", "chain.launch.py", f"out:={out}", *arguments], out
    )


@pytest.mark.parametrize(("argument", "named"), [("n:=0", "topology.n"), ("stepz:=3", "steps?")])
def test_a_bad_argument_exits_2_before_any_process(d3lmpc, argument, named):
    run = launch(d3lmpc, argument)
    assert run.wait() == 2
    assert named in run.output
    assert "Traceback" not in run.output
    assert not run.path.exists()


def test_a_killed_controller_exits_1_with_its_name(d3lmpc):
    run = launch(d3lmpc, "n:=4", "steps:=1000000", "processes:=2")
    run.wait_for_steps(3)
    os.kill(run.processes()["controllers1"], signal.SIGKILL)
    assert run.wait(30) == 1
    assert "controllers1 (s2, s3)" in run.summary["error"]
    assert "Traceback" not in run.output
    assert not run.processes()


def test_ctrl_c_leaves_the_steps_so_far_and_no_process(d3lmpc):
    run = launch(d3lmpc, "n:=4", "steps:=1000000")
    run.wait_for_steps(3)
    run.interrupt()
    assert run.summary["status"] == "interrupted"
    assert len(run.x) == len(run.summary["iterations"]) + 1
    assert "Traceback" not in run.output
    assert not run.processes()


def test_show_args_gives_the_real_defaults(d3lmpc):
    run = launch(d3lmpc, "--show-args")
    assert run.wait() == 0
    for default in ("'64'", "'lockstep'", "'/d3lmpc'", "'false'"):
        assert f"(default: {default})" in run.output
    assert "one for each 32 subsystems" in run.output


def test_a_process_that_is_slow_to_stop_is_given_time(d3lmpc):
    run = launch(d3lmpc, "n:=4", "steps:=1000000", "use_sim_time:=true")
    run.wait_for_steps(3)
    slow = run.processes()["controllers0"]
    os.kill(slow, signal.SIGSTOP)
    os.killpg(run.process.pid, signal.SIGINT)
    # Past the 5 s after which launch would escalate by default.
    time.sleep(6)
    os.kill(slow, signal.SIGCONT)
    run.wait(30)
    assert run.summary["status"] == "interrupted"
    assert "escalating" not in run.output
    assert "use_sim_time has no effect" in run.output


def test_a_dead_controller_is_respawned(d3lmpc):
    words = ("n:=4", "processes:=2", "clock:=realtime", "steps:=10000", "ros.respawn:=true")
    run = launch(d3lmpc, *words)
    run.wait_for_steps(3)
    os.kill(run.processes()["controllers1"], signal.SIGKILL)
    wait_for(lambda: run.rows("steps.csv")[-1]["optimal"] != "4")
    wait_for(lambda: run.rows("steps.csv")[-1]["optimal"] == "4")
    run.interrupt()
    assert run.summary["status"] == "interrupted"
    assert not run.processes()


def test_the_example_brings_its_carts_to_their_set_point(d3lmpc, loopback):
    run = d3lmpc.spawn(["ros2", "launch", "d3lmpc", "carts.launch.py"], environment=loopback)
    wait_for(lambda: "positions [0.5 0.5]" in run.output)
    assert run.interrupt() == 0
    assert (d3lmpc.folder / "runs" / "carts" / "s1.npz").exists()
    assert "Traceback" not in run.output


XML = """<launch><group><push_ros_namespace namespace="lab"/>
  <node pkg="d3lmpc" exec="controller" name="axis" namespace="arm">
    <param name="scenario" value="scenario.yaml"/><param name="subsystems" value="[s0]"/>
    <remap from="state" to="measured"/>
  </node>
  <include file="$(find-pkg-share d3lmpc)/launch/chain.launch.py">
    <arg name="namespace" value="demo"/><arg name="n" value="2"/><arg name="steps" value="1000000"/>
  </include>
</group></launch>"""
YAML = """launch:
  - node:
      {pkg: d3lmpc, exec: controller, name: axis, namespace: lab/arm,
       param: [{name: scenario, value: scenario.yaml}], remap: [{from: state, to: measured}]}
"""


@pytest.mark.parametrize("way", ["xml", "yaml", "run"])
def test_a_controller_starts_as_any_node_does(d3lmpc, loopback, peer, way):
    one = swing(1)
    log = write_log(d3lmpc.folder / "log.csv", one)
    d3lmpc.scenario(topology={"n": 1}, plant={"kind": "external"}, data={"file": log})
    words = "run d3lmpc controller --ros-args -p scenario:=scenario.yaml -p subsystems:=[s0]"
    words += " -r __ns:=/lab/arm -r __node:=axis -r state:=measured"
    if way != "run":
        (d3lmpc.folder / f"own.launch.{way}").write_text(XML if way == "xml" else YAML)
        words = f"launch own.launch.{way}"
    run = d3lmpc.spawn(["ros2", *words.split()], environment=loopback)
    names = {"state": "/lab/arm/measured", "command": "/lab/arm/command"}
    u = OutsidePlant(peer, one, topic=lambda _, leaf: names[leaf]).step_in_lockstep()
    assert relative_error(u, learned_and_oracle(one, steps=1)[1].u[0]) < 1e-3
    expected = {("axis", "/lab/arm"), *[("controller", "/lab/demo/s1")] * (way == "xml")}
    peer.until(lambda: expected <= set(peer.get_node_names_and_namespaces()))
    run.interrupt()
    assert "Traceback" not in run.output
