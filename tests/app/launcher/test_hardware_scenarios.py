"""Wrong wiring is refused before any process starts."""

import re
import sys
from pathlib import Path

import pytest

from d3lmpc.cli import main
from d3lmpc_core.extras import install_command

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
        (MODBUS, "modbus.fallback:={address: 1, seconds: 70000}", "does not fit the uint16"),
        (MODBUS, "modbus.fallback.point:=704.WSet", "704.WSet is written twice"),
        (MODBUS, "modbus.fallback.every:=1", "every must be less than seconds"),
        (MODBUS, "modbus.fallback.type:=uint32", "address is missing"),
        (MODBUS, "modbus.inputs:=[{address: 1}]", "fallback needs an address or a point"),
        (MODBUS, "modbus.inputs:=[704.Wset]", "no point 704.Wset; did you mean 704.WSet?"),
        (MODBUS, "modbus.inputs:=[799.W]", "799.W is in no published SunSpec model"),
        (MODBUS, "modbus.inputs:=[WSet]", "such as 701.Hz, not 'WSet'"),
        (MODBUS, "modbus.inputs:=[701.W]", "701.W is no point that can be written"),
        (MODBUS, "modbus.states:=[1.Mn, 701.W]", "1.Mn is no number"),
        (MODBUS, "modbus.states:=[701.0.W, 701.W]", "counted from 1"),
        (MODBUS, "modbus.inputs:=[{point: 704.WSet, type: int16}]", "SunSpec sets the type"),
        (MODBUS, "modbus.inputs:=[{point: 704.WSet, address: 1}]", "an address or a point, not"),
        (MODBUS, "limits.u_max:=null", "give limits.u_min and limits.u_max of s0"),
        (MODBUS, "modbus.inputs:=[123.WMaxLimPct]", "to 123.WMaxLimPct, 0 means no output"),
        (MODBUS, "modbus.inputs:=[123.WMaxLimPct] limits.u_safe:=10", "u_min of s0, -10, does"),
        (
            MODBUS,
            "modbus.inputs:=[704.WSet,704.WSetPct] plant.inputs:=2 data.feedback:=null",
            "different values of 704.WSetMod",
        ),
        (MODBUS, "modbus.fallback.scale:=0", "scale cannot be 0"),
        (MODBUS, "modbus.fallback.adress:=1", "did you mean address?"),
        (MODBUS, "modbus.inputs:=[{address: 65535, type: int32}]", "past the last address"),
        (
            MODBUS,
            "modbus.inputs:=[{address: 1, type: uint16, offset: 5}] modbus.fallback:=null",
            "limits.u_safe of s0",
        ),
        (MODBUS, "ros.use_sim_time:=true", "follow the wall clock"),
    ],
)
def test_wrong_wiring_is_named(refusal, scenario, arguments, message):
    assert message in refusal(scenario, *re.split(r" (?=[\w.]+:=)", arguments))


@pytest.mark.parametrize(
    ("scenario", "module", "extra"),
    [(JOINTS, "mujoco", "mujoco"), (MODBUS, "pymodbus", "modbus"), (MODBUS, "sunspec2", "modbus")],
)
def test_missing_extra_says_what_to_install(refusal, monkeypatch, scenario, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    assert install_command(extra) in refusal(scenario)


def test_old_pymodbus_is_refused_by_name(refusal, monkeypatch):
    monkeypatch.setattr("pymodbus.__version__", "3.6.9")
    assert "pymodbus 3.6.9 is too old" in refusal(MODBUS)
