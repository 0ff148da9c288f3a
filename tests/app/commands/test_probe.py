"""`d3lmpc probe` against real servers and topics."""

import re
import sys
import time

import pytest
from builtin_interfaces.msg import Time
from std_msgs.msg import Header

from d3lmpc.cli import main
from support.devices import Robot
from support.modbus_servers import SunSpecUnit, Unit
from support.outside_data import ROOT


@pytest.fixture
def probe(d3lmpc, capsys, monkeypatch):
    def run(scenario):
        status = main(["probe", str(d3lmpc.scenario(**scenario))])
        return status, re.sub(" +", " ", "".join(capsys.readouterr()))

    # `main` installs a handler that must not outlive the test.
    monkeypatch.setattr("signal.signal", lambda *_: None)
    return run


def test_it_shows_raw_and_scaled_values_in_both_word_orders_and_writes_nothing(modbus, probe):
    unit = Unit({0: 0xC350, 1: 0, 2: -3, 10: 7})
    states = [{"address": 0, "type": "uint32", "scale_factor": 2}]
    keys = {"fallback": {"address": 11, "seconds": 9}, "constants": [{"address": 12, "value": 1}]}
    status, shown = probe(modbus.scenario([(modbus.serve(unit).port, 1)], states=states, **keys))
    assert "s0.x0 uint32 at 0 C350 0000 3276800 word_order little gives 50 " in shown
    assert "s0.u0 int16 at 10 0007 0.07 holds -327.67 to 327.67 in steps of 0.01" in shown
    assert "timer uint16 at 11 0000 0 would get 9" in shown
    assert (status, set(unit.functions)) == (0, {3})


def test_times_on_one_connection_add_up_to_the_shortest_period(modbus, probe):
    units = Unit(), Unit()
    units[0].delay = units[1].delay = 0.02
    port = modbus.gateway(*units).port
    status, shown = probe(modbus.scenario([(port, 1), (port, 2), (port, 3)], period=0.2))
    # A read and a write for each, within 0.3 periods.
    assert float(re.search(r"shortest period: (\S+) s", shown)[1]) >= 4 * 0.02 / 0.3
    assert f"error: s2: unit 3 at 127.0.0.1:{port} is silent to its gateway" in shown
    assert (status, "s0 is too slow; raise period to" in shown) == (1, True)


def test_one_slow_answer_is_shown_but_does_not_set_the_period(modbus, probe):
    unit = Unit()
    unit.on_access = lambda: time.sleep(0.6 * (len(unit.functions) == 10))
    status, shown = probe(modbus.scenario([(modbus.serve(unit).port, 1)], period=3))
    assert (status, float(re.search(r"at worst (\S+) ms", shown)[1]) >= 600) == (0, True)


def test_it_names_sunspec_points_and_shows_a_devices_text_as_text(modbus, probe):
    values = {"1.Mn": "[red]A\x1b[2J", "1.Md": "B", "701.Hz": 50010, "701.Hz_SF": -3}
    unit = SunSpecUnit((1, 701, 704), values | {"704.WSetRvrtTms": 0})
    states = [{"point": "701.Hz", "offset": -50}, {"address": unit.address("701.Hz")}]
    timer = {"address": unit.address("704.WSetRvrtTms"), "seconds": 9}
    scenario = modbus.scenario([(modbus.serve(unit).port, 1)], states=states, fallback=timer)
    status, shown = probe(scenario)
    assert "s0.x0 701.Hz uint32 at 40087 0000 C35A 0.01 50.01 Hz" in shown
    assert "DIFFERS from 701.Hz: uint32 at 40087" in shown
    assert "[red]A [2J B has the SunSpec models 1, 701, 704" in shown
    assert (status, "would take 589824 in place of 9" in shown, unit.writes) == (1, True, [])


def test_input_that_the_device_does_not_implement_fails_it(modbus, probe):
    values = {"701.W": 0, "701.W_SF": 0, "123.VArPct_Ena": 0, "123.VArPct_SF": 0}
    port = modbus.serve(SunSpecUnit((1, 701, 123), values)).port
    keys = {"states": ["701.W"], "inputs": ["123.VArWMaxPct"], "limits": {"u_min": -9, "u_max": 9}}
    status, shown = probe(modbus.scenario([(port, 1)], **keys))
    assert (status, '123.VArWMaxPct of s0 reads "not implemented"' in shown) == (1, True)


def test_scenario_without_devices_is_refused(probe):
    assert probe({}) == (
        2,
        "error: there is no device to probe: the scenario has no joints, no topics and no modbus\n",
    )


def test_it_times_a_robot_and_publishes_no_command(d3lmpc, peer):
    robot, stamps = Robot(peer), iter(range(1, 10**6))
    # In simulated time, whatever the speed of this machine: 25 states a second.
    robot.keep_publishing(
        lambda: {
            "header": Header(
                stamp=Time(sec=(k := next(stamps)) // 25, nanosec=k % 25 * 40_000_000)
            ),
            "name": ["a"],
            "position": [0.5],
        }
    )
    joints = {"measure": ["position"], "command_topic": "/arm/commands", "command_order": ["a"]}
    scenario = d3lmpc.scenario(
        topology={"n": 1},
        plant={"kind": "external", "states": 1},
        clock="realtime",
        period=0.1,
        joints=joints | {"names": ["a"]},
        ros={"use_sim_time": True},
    )
    run = d3lmpc.spawn([sys.executable, "-m", "d3lmpc", "probe", scenario])
    peer.until(lambda: peer.count_publishers("/arm/commands") or run.process.poll() is not None)
    assert (run.wait(), peer.count_publishers("/arm/commands")) == (1, 0)
    assert re.search(r"s0.x0 +position of a +0.5 +0.5 rad or m +2[45](\.\d)? Hz", run.output)
    assert "test_peer listens on /arm/commands" in run.output
    assert re.search(r"s0 is too slow; raise period to 0.4[12]?$", run.output)


def test_the_modbus_demo_can_be_probed(capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert (
        main(
            [
                "probe",
                str(ROOT / "config" / "modbus_demo.yaml"),
                "period:=9",
                "modbus.fallback:=null",
            ]
        )
        == 0
    )
    assert capsys.readouterr().out.count("d3lmpc stand-in has the SunSpec models 1, 701, 704") == 4
