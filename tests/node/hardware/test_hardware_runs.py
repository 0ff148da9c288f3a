"""Whole runs against hardware that the test plays: s0 is a joint, and s1 a Modbus device."""

import itertools
import os
import re
import signal
from pathlib import Path

import numpy as np
import pytest
from d3lmpc_msgs.msg import Command
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter

from support.devices import Robot
from support.modbus_servers import ModbusServer, Unit
from support.outside_plant import write_log
from support.plants import swing

SAFE, START = 0.25, -0.75


class Rig:
    """The states are noise, so that no two commands are alike."""

    def __init__(self, d3lmpc, peer):
        self._d3lmpc, self._peer = d3lmpc, peer
        self.robot, self.device, self.shift = Robot(peer), Unit(), 0.0
        self.server = ModbusServer({1: self.device})
        joint, device = np.random.default_rng(0), np.random.default_rng(1)
        self.robot.keep_publishing(
            lambda: {
                "name": ["a"],
                "position": [joint.uniform(-1, 1) + self.shift],
                "velocity": [joint.uniform(-1, 1)],
            }
        )
        self.device.on_access = lambda: self.device.words.update(
            enumerate(device.integers(-1000, 1000, 2).tolist())
        )
        self.modbus = {
            "host": "127.0.0.1",
            "port": self.server.port,
            "states": [{"address": 0, "scale": 0.001}, {"address": 1, "scale": 0.001}],
            "inputs": [{"address": 10, "scale": 0.001}],
            "fallback": {"address": 11, "seconds": 2},
            "constants": [{"address": 12, "value": 1}],
        }

    def launch(self, *words, **keys):
        joints = {"names": ["a"], "command_topic": "/arm/commands", "command_order": ["a"]}
        scenario = {
            "topology": {"n": 2},
            "plant": {"kind": "external"},
            "clock": "realtime",
            "limits": {"u_safe": SAFE},
            "data": {"file": write_log(self._d3lmpc.folder / "given.csv", swing(2))},
            "subsystems": {"s0": {"joints": joints}, "s1": {"modbus": self.modbus}},
        }
        self.run = self._d3lmpc.start("launch", self._d3lmpc.scenario(**scenario | keys), *words)
        return self.run

    def received(self):
        """All inputs that the joint and the device have got."""
        return [u for (u,) in self.robot.commands], [n / 1000 for n in self.device.written(10)]

    def until(self, condition):
        def holds():
            assert self.run.process.poll() is None, self.run.output
            return condition()

        self._peer.until(holds)

    def until_driven(self):
        self.until(lambda: all(len(set(u)) > 4 and u[-1] != SAFE for u in self.received()))

    def exit_status(self):
        self._peer.until(lambda: self.run.process.poll() is not None)
        self.robot.spin(0.2)
        assert "Traceback" not in self.run.output
        return self.run.wait()


@pytest.fixture
def rig(d3lmpc, peer):
    rig = Rig(d3lmpc, peer)
    yield rig
    d3lmpc.stop_all()
    rig.server.close()


def test_start_input_holds_until_a_plan_and_a_kill_leaves_the_safe_one_in_three_periods(rig, peer):
    limits = {"u_safe": SAFE, "u_start": START, "du_max": 0.4}
    applied = [peer.collect(Command, f"/d3lmpc/{name}/applied", 1000) for name in ("s0", "s1")]
    # The device is surveyed long after the joint first gives a state.
    rig.modbus["connect_pause"] = 5
    run = rig.launch("processes:=1", limits=limits)
    rig.until_driven()
    for received, told in zip(rig.received(), applied, strict=True):
        assert received[0] == START
        assert 0 < abs(next(u for u in received if u != START) - START) <= 0.4 + 1e-9
        held = list(itertools.takewhile(lambda own: own.status == Command.SAFE, told))
        assert {round(own.u[0], 9) for own in held} == {START}
    os.kill(run.processes()["controllers0"], signal.SIGKILL)
    killed_at = len(rig.device.written(10))
    rig.until(lambda: len(rig.device.written(10)) > killed_at + 6)
    joint, device = rig.received()
    # The bridge writes once a period.
    assert set(device[killed_at + 2 :]) == {SAFE}
    # The joint's last command took effect within a period of the kill, and held for two at most.
    runs = [(u, len(list(repeats))) for u, repeats in itertools.groupby(joint)]
    assert runs[-1][0] == SAFE
    assert runs[-2][1] <= 2
    assert set(rig.device.written(11)) == {2}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "killed"])
def test_end_of_the_launcher_leaves_the_safe_input_in_force_then(rig, peer, number):
    run = rig.launch(limits={"u_safe": SAFE, "u_max": 0.7})
    rig.until_driven()
    changes = [Parameter("limits.u_max", value=0.9), Parameter("limits.u_safe", value=0.8)]
    service = "/d3lmpc/s1/controller/set_parameters"
    peer.call(SetParameters, service, parameters=[own.to_parameter_msg() for own in changes])
    count = len(rig.device.writes)
    rig.until(lambda: len(rig.device.writes) > count + 4)
    os.killpg(run.process.pid, number)
    peer.until(lambda: not run.processes())
    assert rig.exit_status() == (0 if number == signal.SIGINT else -number)
    assert [u[-1] for u in rig.received()] == [SAFE, 0.8]


def test_silent_device_costs_only_its_own_subsystem_and_returns(rig, peer):
    heard = {name: peer.collect(Command, f"/d3lmpc/{name}/command") for name in ("s0", "s1")}
    run = rig.launch()
    rig.until_driven()
    rig.device.silent = True
    rig.until(lambda: heard["s1"] and heard["s1"][-1].status == Command.SAFE)
    joint, device = map(len, rig.received())
    rig.until(lambda: len(set(rig.received()[0][joint:])) > 5)
    # States that are noise may rightly raise a mismatch, which comes before DEGRADED.
    doubted = "s0.u0" in run.output and heard["s0"][-1].status == Command.MISMATCH
    assert doubted or heard["s0"][-1].status == Command.DEGRADED
    rig.device.silent = False
    rig.until(lambda: len(set(rig.received()[1][device:])) > 3)
    rig.until(lambda: heard["s1"][-1].status == Command.OPTIMAL)
    run.interrupt()
    assert "s1: its device works again" in run.output
    # What the device got while it was silent is unknown, and the trajectory says so.
    inputs = [float(row["s1.u0"]) for row in run.rows() if row["s1.u0"]]
    assert len(inputs) < len(run.rows()) - 5
    # The controllers sent every command in time, but these reached no actuator.
    missed = [row["s1.u0"] == "" for row in run.rows()[1:-1]]
    assert 0 < run.summary["on_time"] <= 1 - (sum(missed) - 1) / (2 * len(run.rows()))
    assert set(np.round(inputs, 9)) <= set(rig.received()[1])


def test_drive_that_is_reversed_shows_in_watch_as_a_mismatch_with_its_finding(rig, d3lmpc):
    plant = swing(1)
    x = plant.x0.copy()

    def store(address, word):
        """The plant takes a step with each input that it gets."""
        if address == 10:
            x[:] = plant.a @ x - plant.b @ [rig.device.written(10)[-1] / 1000]
        return word

    rig.device.store = store
    rig.device.on_access = lambda: rig.device.words.update(
        enumerate(round(1000 * value) for value in x)
    )
    run = rig.launch(
        topology={"n": 1},
        subsystems={"s0": {"modbus": rig.modbus}},
        data={"file": write_log(d3lmpc.folder / "single.csv", plant)},
        limits={},
        controller={"on_mismatch": "fallback"},
    )
    rig.until(lambda: "does the device need an enable flag" in run.output)
    shown = d3lmpc("watch", "--once")
    assert shown.returncode == 0, shown.stderr
    assert shown.stdout.splitlines()[0] == "/d3lmpc: 1 MISMATCH"
    assert re.search(r"s0 +MISMATCH .* step \d+: s0.u0 has -[\d.]+ times the effect", shown.stdout)


def test_abort_stops_the_recording_safely_and_keeps_its_log(rig):
    data = {"record": True, "samples": 1000, "dither": 0.5, "abort_max": 2}
    run = rig.launch(data=data, period=0.1)
    rig.until(lambda: len(run.rows("log.csv")) > 10)
    rig.shift = 4.0
    assert rig.exit_status() == 1
    assert "recording stopped: s0.x0 reached" in run.output
    for name, received in zip(("s0", "s1"), rig.received(), strict=True):
        assert received[-1] == SAFE
        assert 0.2 < np.abs(np.array(received) - SAFE).max() <= 0.5 + 1e-9
        logged = run.columns(f"{name}.u", "log.csv")
        assert set(logged[np.isfinite(logged)].round(9)) <= set(np.round(received, 9))


def test_run_of_zero_steps_records_and_applies_no_plan(d3lmpc, peer):
    applied = peer.collect(Command, "/d3lmpc/s0/applied", 1000)
    words = "n:=1", "steps:=0", "period:=0.1", "controller.horizon:=2", "data.samples:=50"
    # The stand-ins' own registers, as the demo first named them.
    by_address = {
        "states": [
            {"address": 100, "type": "int16", "scale_factor": 101},
            {"address": 102, "type": "uint32", "scale_factor": 104, "offset": -50},
        ],
        "inputs": [{"address": 106, "type": "int16", "scale_factor": 105}],
        "fallback": {"address": 107, "seconds": 1},
    }
    words += (f"modbus:={by_address}",)
    run = d3lmpc.start("launch", Path(__file__).parents[3] / "config/modbus_demo.yaml", *words)
    peer.until(lambda: run.process.poll() is not None)
    assert (run.wait(), run.summary["status"], run.rows()) == (0, "completed", []), run.output
    assert {command.status for command in applied} == {Command.SAFE, Command.EXCITING}
    assert len(run.rows("log.csv")) > 25


def test_shadow_logs_commands_and_sends_nothing(rig, peer):
    commands = peer.collect(Command, "/d3lmpc/s0/command")
    shadows = peer.collect(Command, "/d3lmpc/s0/shadow_command")
    run = rig.launch("shadow:=true", "steps:=10")
    assert rig.exit_status() == 0
    assert (run.summary["status"], run.summary["shadow"]) == ("completed", True)
    assert (rig.robot.commands, rig.device.writes, commands) == ([], [], [])
    assert len(run.summary["iterations"]) == 10
    assert run.summary["on_time"] > 0
    assert len(set(run.u[1:, 0]) & {command.u[0] for command in shadows}) > 3


@pytest.mark.parametrize("words", [["steps:=3"], ["ros.timeout:=3"]], ids=["at the end", "in time"])
def test_device_that_was_never_reached_fails_the_run_by_name(rig, words):
    rig.server.switch_off()
    run = rig.launch(*words)
    assert (rig.exit_status(), run.summary["status"]) == (1, "failed")
    assert (
        f"s1 never gave a state: unit 1 at 127.0.0.1:{rig.server.port} cannot"
        in run.summary["error"]
    )
    assert rig.received()[0][-1] == SAFE


def test_recording_whose_inputs_do_nothing_is_not_learned_from(rig, d3lmpc):
    data = {"record": True, "samples": 60, "dither": 0.5, "saved": d3lmpc.folder / "saved"}
    run = rig.launch(data=data, period=0.1, controller={"horizon": 2})
    assert rig.exit_status() == 1
    # Neither's inputs act, and a step that was lost decides who is found first.
    name, questions = run.summary["no_effect"], {"s0": "controller active", "s1": "enable flag"}
    assert f"the inputs of {name} have had no effect" in run.summary["error"]
    assert questions[name] in run.summary["error"]
    assert list(d3lmpc.folder.glob("saved/*")) == []
