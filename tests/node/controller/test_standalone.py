"""The `controller` executable, with no launcher and no monitor."""

import signal
import sys

import numpy as np
import pytest
from d3lmpc_msgs.msg import Command
from rcl_interfaces.srv import GetParameters

from support.outside_plant import OutsidePlant, write_log
from support.plants import SATURATED, learned_and_oracle, relative_error, swing

CHAIN = swing(4)


@pytest.fixture
def scenario(d3lmpc):
    log = write_log(d3lmpc.folder / "log.csv", CHAIN)
    return d3lmpc.scenario(topology={"n": 4}, plant={"kind": "external"}, data={"file": log})


@pytest.fixture
def controller(d3lmpc, loopback, scenario):
    def start(words):
        command = [sys.executable, "-m", "d3lmpc", "controller", "--ros-args"]
        given = ["-p", f"scenario:={scenario}", *words.split()]
        return d3lmpc.spawn([*command, *given], environment=loopback)

    return start


def test_remapped_controllers_take_ros_arguments_and_give_the_oracles_inputs(
    d3lmpc, peer, controller
):
    limits = "{ros__parameters: {limits: {u_min: -0.3, u_max: 0.3}}}"
    (d3lmpc.folder / "robot.yaml").write_text(f"/robot/axis: {limits}")
    (d3lmpc.folder / "rest.yaml").write_text(
        "\n".join(f"/rest/s{i}/controller: {limits}" for i in (1, 2, 3))
    )
    one = controller(
        "-p subsystems:=[s0] -r __ns:=/robot -r __node:=axis -r state:=measured "
        "-r command:=/drive/force --params-file robot.yaml --enclave /robot -p use_sim_time:=true "
        "--log-level error"
    )
    rest = controller("-p subsystems:=[s1,s2,s3] -r __ns:=/rest --params-file rest.yaml")
    moved = {"state": "/robot/measured", "command": "/drive/force"}
    plant = OutsidePlant(
        peer,
        CHAIN,
        topic=lambda name, leaf: moved[leaf] if name == "s0" else f"/rest/{name}/{leaf}",
    )
    inputs = np.array([plant.step_in_lockstep() for _ in range(20)])
    assert relative_error(inputs, learned_and_oracle(CHAIN, SATURATED, 20)[1].u) < 1e-3

    nodes = {
        (space, name, own)
        for name, space, own in peer.get_node_names_and_namespaces_with_enclaves()
    }
    others = {(f"/rest/s{i}", "controller", "/") for i in (1, 2, 3)}
    assert nodes == {("/robot", "axis", "/robot"), ("/", "test_peer", "/"), *others}
    asked = peer.call(GetParameters, "/robot/axis/get_parameters", names=["use_sim_time"])
    assert asked.values[0].bool_value
    assert plant.heard["s0"][-1].header.stamp.sec == 0 < plant.heard["s1"][-1].header.stamp.sec

    twin = controller("-p subsystems:=[s3]")
    assert twin.wait() == 2
    assert "where s3 would run" in twin.output

    plant.publish({"s0": [np.nan, 0.0], "s1": [np.nan, 0.0]})
    peer.until(lambda: "finite numbers" in rest.output and len(plant.commands(plant.step)) == 4)
    for run in (one, rest):
        run.process.send_signal(signal.SIGINT)
        assert run.wait(20) == 0
    peer.until(lambda: all(heard[-1].status == Command.SAFE for heard in plant.heard.values()))
    assert one.output == ""


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("-p subsystems:=[s9]", "no subsystem s9"),
        ("-p subsystems:=[1,2]", "list of names"),
        ("-p scenario:=3", "scenario:=FILE"),
        ("-p controller.horizon:=0", "controller.horizon"),
        ("-p limits.u_min:=1.0 -p limits.u_max:=-1.0", "above u_max"),
        ("--log-levle debug", "--log-levle"),
    ],
)
def test_bad_arguments_exit_2_with_their_cause(controller, words, named):
    run = controller(words)
    assert run.wait() == 2
    assert named in run.output
    assert "Traceback" not in run.output
