"""Wrong wiring is refused before any process starts."""

import sys
from pathlib import Path

import pytest

from d3lmpc.cli import main

CONFIG = Path(__file__).parents[3] / "config"
JOINTS, MODBUS = str(CONFIG / "joint_state_demo.yaml"), str(CONFIG / "modbus_demo.yaml")


@pytest.fixture
def refusal(tmp_path, capsys, monkeypatch):
    def launch(*words):
        assert main(["launch", *words, "--out", str(tmp_path / "run")]) == 2
        assert not (tmp_path / "run").exists()
        return capsys.readouterr().err

    # `main` installs a handler that must not outlive the test.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return launch


@pytest.mark.parametrize(
    ("scenario", "arguments", "message"),
    [
        ("chain", "shadow:=true", "shadow applies to an external plant only"),
        ("chain", "steps:=0", "steps must be at least 1"),
        ("chain", "stand_in:=inverters", "need plant.kind: external"),
        (JOINTS, "clock:=lockstep", "clock: realtime"),
        (JOINTS, "shadow:=true", "cannot record"),
        (JOINTS, "data.record:=false", "excited only if the scenario asks for it"),
        (JOINTS, "data.dither:=null", "data.dither is missing"),
        (JOINTS, "n:=5", "s4 needs one device"),
        (JOINTS, "modbus.host:=127.0.0.1", "s0 needs one device"),
        (JOINTS, "joints.measure:=[position]", "plant.states of s0 calls for 2"),
        (JOINTS, "joints.command_order:=[hinge_a]", "plant.inputs of s1 calls for 1"),
        (JOINTS, "joints.command_order:=[a,a]", "'a' is listed twice"),
        (
            JOINTS,
            "joints.command_order:=[hinge_a,hinge_b,hinge_c,hinge_d,wrist]",
            "'wrist' on /pendulums/effort_controller/commands belongs to no subsystem",
        ),
        (JOINTS, "subsystems.s1.joints.command_order:=[hinge_b]", "command_order of s1 differs"),
        (JOINTS, "subsystems.s1.joints.names:=[hinge_a]", "written twice, by s0 and s1"),
        (JOINTS, "joints.command_topic:=null", "joints.command_topic is missing"),
        (JOINTS, "joints.state_topic:=joint-states", "expected a full topic name"),
        (JOINTS, "subsystems.s1.joints.state_topic:=/other", "one pair of topics"),
        (MODBUS, "modbus.host:=127.0.0.1", "a stand-in takes the place of devices"),
        (MODBUS, "modbus.host:=127.0.0.1:1502", "with no port"),
        (MODBUS, "modbus.inputs:=[]", "modbus.inputs lists 0"),
        (MODBUS, "modbus.fallback.seconds:=0.1", "at least 2 periods"),
        (MODBUS, "modbus.fallback.seconds:=70000", "does not fit the uint16"),
        (MODBUS, "modbus.fallback.address:=106", "register 106 is written twice"),
        (MODBUS, "modbus.fallback.scale:=0", "scale cannot be 0"),
        (MODBUS, "modbus.fallback.adress:=1", "did you mean address?"),
        (MODBUS, "modbus.inputs:=[{address: 65535, type: int32}]", "past the last address"),
        (MODBUS, "modbus.inputs:=[{address: 1, type: uint16, offset: 5}]", "limits.u_safe of s0"),
        (MODBUS, "ros.use_sim_time:=true", "follow the wall clock"),
    ],
)
def test_wrong_wiring_is_named(refusal, scenario, arguments, message):
    assert message in refusal(scenario, arguments)


@pytest.mark.parametrize(
    ("scenario", "module", "extra"), [(JOINTS, "mujoco", "mujoco"), (MODBUS, "pymodbus", "modbus")]
)
def test_missing_extra_says_what_to_install(refusal, monkeypatch, scenario, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert f'pip install "d3lmpc[{extra}]"' in refusal(scenario)
