"""The Modbus side of the bridge, against real servers."""

import numpy as np
import pytest

from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_node.hardware.modbus import ModbusDevices
from support.command import wait_for
from support.devices import ModbusServer

# Long, so that a busy machine is not taken for a slow device.
PERIOD = 4.0
MAP = {"states": [{"address": 0}], "inputs": [{"address": 10, "scale": 0.01}]}


@pytest.fixture
def servers():
    both = [ModbusServer({0: 7}), ModbusServer({0: 8})]
    yield both
    for server in both:
        server.close()


def connect(servers, shadow=False, **keys):
    content = {
        "topology": {"n": len(servers)},
        "plant": {"kind": "external", "states": len((MAP | keys)["states"])},
        "clock": "realtime",
        "period": PERIOD,
        "limits": {"u_safe": 0.25},
        "modbus": {"host": "127.0.0.1"} | MAP | keys,
        "subsystems": {f"s{i}": {"modbus": {"port": s.port}} for i, s in enumerate(servers)},
    }
    wiring = Wiring(Problem(validated(Scenario, content, "test")))
    return ModbusDevices(wiring.modbus, PERIOD, shadow)


def exchange(devices, u=1.0):
    return devices.exchange({"s0": np.array([u]), "s1": np.array([u])})


def test_negative_values_pass_in_both_word_orders(servers):
    servers[0].words = {0: 0xFFFE, 1: 0xEE90, 2: 0xEE90, 3: 0xFFFE, 4: -3, 11: -2}
    wide = {"type": "int32", "scale_factor": 4}
    states = [{"address": 0} | wide, {"address": 2, "word_order": "little"} | wide]
    inputs = [{"address": 20, "type": "int32", "word_order": "little", "scale_factor": 11}]
    reading = exchange(connect(servers, states=states, inputs=inputs), -700.004)["s0"]
    assert reading.x == pytest.approx([-70, -70])
    assert servers[0].writes == [(20, [0xEE90, 0xFFFE])]
    assert reading.applied == pytest.approx([-700], abs=1e-9)


def test_state_is_read_before_the_input_is_written(servers):
    exchange(connect(servers, states=[{"address": 0, "table": "input"}]))
    assert servers[0].functions[:2] == [4, 16]


def test_unit_selects_the_device_behind_a_gateway():
    server = ModbusServer({0: 7}, unit=9)
    assert exchange(connect([server], unit=9))["s0"].x == [7]
    assert exchange(connect([server], states=[{"address": 0, "unit": 9}]))["s0"].applied is None
    assert server.written(10) == [100]
    server.close()


def test_sentinel_costs_only_its_own_state(servers):
    servers[0].words[0] = 0x8000
    readings = exchange(connect(servers))
    assert readings["s0"].x is None
    assert readings["s0"].fault == 'register 0 reads "not implemented"'
    assert servers[0].written(10) == [100]
    assert readings["s1"].x == [8]


@pytest.mark.parametrize(("address", "verb", "written"), [(0, "read", [100]), (10, "write", [])])
def test_exception_reply_costs_only_its_own_subsystem(servers, address, verb, written):
    devices = connect(servers)
    assert exchange(devices, 0.0)["s0"].x == [7]
    servers[0].refused = {address}
    readings = exchange(devices)
    assert readings["s0"].x is None
    assert readings["s0"].fault.endswith(f"the {verb} at register {address} with exception 2")
    assert servers[0].written(10) == [0, *written]
    assert (readings["s1"].x, readings["s1"].fault) == ([8], "")
    servers[0].refused = set()
    assert exchange(devices)["s0"].x == [7]


def test_silent_device_keeps_nobody_waiting_and_returns_by_itself(servers):
    devices = connect(servers)
    servers[0].silent = True
    for _ in range(30):
        readings = exchange(devices)
        assert (readings["s0"].x, readings["s1"].x) == (None, [8])
    # Had each step waited for it, the silent device would have been asked at every one.
    assert len(servers[0].unanswered) < 10
    servers[0].silent = False
    wait_for(lambda: exchange(devices, 2.0)["s0"].x is not None)
    assert set(servers[0].written(10)) == {200}


def test_device_that_was_off_is_reconnected_and_armed_again(servers):
    devices = connect(servers, fallback={"address": 11, "seconds": 8.2})
    exchange(devices)
    servers[0].switch_off()
    wait_for(lambda: "cannot be reached" in exchange(devices)["s0"].fault)
    servers[0].writes.clear()
    servers[0].switch_on()
    wait_for(lambda: exchange(devices)["s0"].x is not None)
    assert servers[0].writes[:2] == [(11, [9]), (10, [100])]


def test_device_whose_timer_cannot_be_armed_gets_only_the_safe_input(servers):
    servers[0].refused = {11}
    reading = exchange(connect(servers, fallback={"address": 11, "seconds": 10}))["s0"]
    assert servers[0].written(10) == [25]
    assert (reading.x, reading.applied) == (None, [0.25])


def test_constant_follows_the_input_and_only_a_written_one(servers):
    servers[0].refused = {10}
    exchange(connect(servers, constants=[{"address": 12, "value": 1}]))
    assert (servers[0].writes, servers[1].writes) == ([], [(10, [100]), (12, [1])])


def test_input_is_not_written_without_its_scale_factor(servers):
    servers[0].refused = {11}
    reading = exchange(connect(servers, inputs=[{"address": 10, "scale_factor": 11}]))["s0"]
    assert (servers[0].writes, reading.applied) == ([], None)


def test_input_too_large_for_its_register_saturates_with_a_warning(servers):
    reading = exchange(connect(servers), 400.0)["s0"]
    assert servers[0].written(10) == [32767]
    assert reading.applied == pytest.approx([327.67])
    assert "does not fit register 10" in reading.fault


def test_closing_leaves_the_safe_input_and_names_a_device_that_missed_it(servers):
    devices = connect(servers)
    exchange(devices)
    servers[0].silent = True
    (warning,) = devices.close({"s0": np.array([0.25]), "s1": np.array([0.25])})
    assert (
        warning == f"s0: the device at 127.0.0.1:{servers[0].port} did not confirm the safe input"
    )
    assert servers[1].written(10) == [100, 25]
