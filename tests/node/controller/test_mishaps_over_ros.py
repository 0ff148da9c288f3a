"""Restarts, findings and nonsense on every topic, with real processes."""

import os
import re
import signal

import numpy as np
from d3lmpc_msgs import msg
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from lifecycle_msgs.msg import Transition
from lifecycle_msgs.srv import ChangeState
from rcl_interfaces.srv import GetParameters, SetParameters
from rclpy.parameter import Parameter

from d3lmpc_node import wire
from support.outside_plant import OutsidePlant, write_log
from support.plants import SATURATED, learned_and_oracle, relative_error, swing

CHAIN = swing(4)


def start(d3lmpc, **keys):
    log = write_log(d3lmpc.folder / "log.csv", CHAIN, keys.get("period", 0.2))
    scenario = d3lmpc.scenario(
        topology={"n": 4}, plant={"kind": "external"}, data={"file": log}, **keys
    )
    return d3lmpc.start("launch", scenario, "processes:=2")


def test_live_changes_survive_a_restart_and_findings_reach_the_diagnostics(d3lmpc, peer):
    run = start(d3lmpc, clock="realtime", period=0.1, setpoint=0, ros={"respawn": True})
    plant, node = OutsidePlant(peer, CHAIN), "/d3lmpc/s3/controller"

    def until(condition, spoil=None):
        """Holds the plant at zero, so that only a set-point calls for an input."""
        for _ in range(600):
            plant.x = 0 * plant.x
            commands = plant.step_in_real_time(0.1, spoil)
            if commands.keys() >= {"s2", "s3"} and condition(commands):
                return commands
        raise AssertionError(run.output)

    until(lambda commands: commands["s3"].status == msg.Command.OPTIMAL)
    limit = [Parameter("limits.u_max", value=0.1).to_parameter_msg()]
    assert (
        peer.call(SetParameters, f"{node}/set_parameters", parameters=limit).results[0].successful
    )
    deactivate = Transition(id=Transition.TRANSITION_DEACTIVATE)
    assert peer.call(
        ChangeState, "/d3lmpc/s2/controller/change_state", transition=deactivate
    ).success
    outlet = peer.create_publisher(msg.Setpoint, "/d3lmpc/s3/setpoint", 1)
    peer.until(outlet.get_subscription_count)
    outlet.publish(msg.Setpoint(x=[5.0, 0.0]))
    until(lambda commands: commands["s3"].u[0] > 0.09)

    os.kill(run.processes()["controllers1"], signal.SIGKILL)
    plant.spin(0.3)
    commands = until(lambda commands: commands["s3"].status != msg.Command.SAFE)
    assert 0.1 - 1e-12 < commands["s3"].u[0] <= 0.1
    assert commands["s2"].status == msg.Command.SAFE
    asked = peer.ask_until_answered(GetParameters, f"{node}/get_parameters", names=["limits.u_max"])
    assert list(asked.values[0].double_array_value) == [0.1]

    diagnostics = peer.collect(DiagnosticArray, "/diagnostics")
    until(lambda _: "s0.x0 reads 1e+06" in run.output, {"s0": [1e6, 0.0]})

    def shown(_):
        entries = [
            entry for array in diagnostics for entry in array.status if entry.hardware_id == "s0"
        ]
        texts = [pair.value for entry in entries for pair in entry.values if pair.key == "finding"]
        return any(text.startswith("step ") and "s0.x0 reads" in text for text in texts)

    until(shown)
    assert run.interrupt() == 0
    assert "wild reading" in [found["kind"] for found in run.summary["findings"]]
    assert "on time" not in run.output


def nonsense(kind, random):
    """A well-typed message with random fields, none of which a healthy sender would give."""

    def numbers():
        values = random.choice([0.0, 1.0, -1e308, np.nan, np.inf], random.choice([0, 1, 3, 7, 999]))
        return values.tolist()

    def names():
        return random.choice(["s0", "s1", "s9", "", "_seal", "q"], random.integers(4)).tolist()

    def arrays():
        shapes = [[], [0], [3], [2, 2], [2**32 - 1] * 3, [1] * 70]
        return [
            msg.NamedArray(name=n, shape=shapes[random.integers(6)], values=numbers())
            for n in names()
        ]

    step = [10**9, 2**60, 2**63, 2**64 - 1][random.integers(4)]
    small, flags = int(random.integers(5)), random.integers(2, size=2).astype(bool).tolist()
    return {
        msg.Share: lambda: msg.Share(stage=small, arrays=arrays()),
        msg.Iterates: lambda: msg.Iterates(
            senders=["s2", *names()],
            iterates=[
                msg.Iterate(step=step, round=small, last=last, absent=absent, values=numbers())
                for last, absent in [flags] * small
            ],
        ),
        msg.State: lambda: msg.State(step=step, x=numbers()),
        msg.Setpoint: lambda: msg.Setpoint(x=numbers()[:1] * 3),
        msg.Reference: lambda: msg.Reference(step=step, x=numbers()[:1] * 3),
        msg.Heartbeat: lambda: msg.Heartbeat(
            subsystems=names(), waiting_for=names(), findings=arrays()
        ),
        msg.Report: lambda: msg.Report(
            step=step, subsystems=names(), x=numbers(), u=numbers(), status=[99] * small
        ),
        DiagnosticStatus: lambda: DiagnosticStatus(
            hardware_id="s9", values=[KeyValue(key="step", value="²")][:small]
        ),
    }[kind]()


def test_nonsense_on_every_subscription_kills_nothing_and_changes_no_input(d3lmpc, peer):
    topics = {
        "s2/share": msg.Share,
        "s2/iterates_to_s0": msg.Iterates,
        "s1/state": msg.State,
        "s1/setpoint": msg.Setpoint,
        "s1/reference": msg.Reference,
        "s0/heartbeat": msg.Heartbeat,
        "s0/report": msg.Report,
        "s0/report_setpoints": msg.Report,
        "s0/finding": DiagnosticStatus,
    }
    outlets = {
        name: peer.create_publisher(kind, f"/d3lmpc/{name}", wire.LATCHED)
        for name, kind in topics.items()
    }
    random = np.random.default_rng(0)

    def babble(count):
        for name, outlet in outlets.items():
            for _ in range(count):
                outlet.publish(nonsense(topics[name], random))

    # What is latched reaches the nodes before they have learned.
    babble(30)
    run, plant, inputs = start(d3lmpc, limits=SATURATED), OutsidePlant(peer, CHAIN), []
    peer.until(lambda: all(outlet.get_subscription_count() for outlet in outlets.values()))
    for _ in range(25):
        babble(3)
        plant.spin(0.03)
        inputs.append(plant.step_in_lockstep())
    assert relative_error(np.array(inputs), learned_and_oracle(CHAIN, SATURATED, 25)[1].u) < 1e-3
    assert len(run.processes()) == 3
    assert run.interrupt() == 0
    assert np.array_equal(run.x, plant.states[:25])
    assert "Traceback" not in run.output
    for kind in ("share", "iterate", "heartbeat", "report", "finding"):
        assert len(re.findall(f"ignoring an? {kind}", run.output)) == 1, run.output
