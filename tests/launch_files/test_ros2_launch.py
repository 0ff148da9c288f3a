"""The exit status and messages of the real `ros2 launch`."""

import os
import shutil
import signal

import pytest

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
