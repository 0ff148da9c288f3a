"""The Modbus side of the bridge with registers given by address, against real servers."""

from dataclasses import replace

import numpy as np
import pymodbus
import pytest

from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.devices import Disposition
from support.command import wait_for
from support.modbus_servers import Unit

TIMER = {"address": 11, "seconds": 10}


@pytest.fixture
def units():
    return Unit({0: 7}), Unit({0: 8})


def test_negative_values_pass_in_both_word_orders(modbus):
    unit = Unit({0: 0xFFFE, 1: 0xEE90, 2: 0xEE90, 3: 0xFFFE, 4: -3, 11: -2})
    wide = {"type": "int32", "scale_factor": 4}
    states = [{"address": 0} | wide, {"address": 2, "word_order": "little"} | wide]
    inputs = [{"address": 20, "type": "int32", "word_order": "little", "scale_factor": 11}]
    modbus.connect(unit, states=states, inputs=inputs)
    (reading,) = modbus.exchange(-700.004)
    assert reading.x == pytest.approx([-70, -70])
    assert unit.writes == [(20, [0xEE90, 0xFFFE])]
    assert reading.applied == pytest.approx([-700], abs=1e-9)


def test_state_is_read_before_the_input_is_written(modbus, units):
    modbus.connect(*units, states=[{"address": 0, "table": "input"}])
    modbus.exchange()
    assert units[0].functions[-2:] == [4, 16]


def test_register_may_lie_on_another_unit(modbus, units):
    server = modbus.serve(*units, numbers=(1, 9))
    modbus.wire([(server.port, 1)], states=[{"address": 0, "unit": 9}])
    assert modbus.exchange()[0].x == [8]
    assert (units[0].written(10), units[1].writes) == ([100], [])


def test_sentinel_costs_only_its_own_state(modbus, units):
    units[0].words[0] = 0x8000
    modbus.connect(*units)
    first, second = modbus.exchange()
    assert (first.x, first.fault) == (None, 'register 0 reads "not implemented"')
    assert units[0].written(10) == [100]
    assert second.x == [8]


@pytest.mark.parametrize(("address", "verb", "written"), [(0, "read", [100]), (10, "write", [])])
def test_exception_reply_costs_only_its_own_subsystem(modbus, units, address, verb, written):
    modbus.connect(*units)
    assert modbus.exchange(0.0)[0].x == [7]
    units[0].refused = {address}
    first, second = modbus.exchange()
    assert first.x is None
    assert first.fault.endswith(f"the {verb} at register {address} with exception 2")
    assert units[0].written(10) == [0, *written]
    assert (second.x, second.fault) == ([8], "")
    units[0].refused = set()
    assert modbus.exchange()[0].x == [7]


def test_silent_device_keeps_nobody_waiting_and_returns_by_itself(modbus, units):
    modbus.connect(*units)
    modbus.exchange(2.0)
    units[0].silent = True
    for _ in range(30):
        assert [reading.x for reading in modbus.exchange()] == [None, [8]]
    # Had each step waited for it, the silent device would have been asked at every one.
    assert len(units[0].unanswered) < 10
    modbus.exchange(2.0)
    units[0].silent = False
    wait_for(lambda: modbus.exchange(2.0)[0].x is not None)
    assert set(units[0].written(10)) == {200}


def test_device_that_was_off_is_reconnected_and_armed_again(modbus, units):
    modbus.connect(
        *units, fallback=TIMER | {"seconds": 8.2}, constants=[{"address": 12, "value": 1}]
    )
    modbus.exchange()
    modbus.servers[0].switch_off()
    wait_for(lambda: "cannot be reached" in modbus.exchange()[0].fault)
    units[0].writes.clear()
    modbus.servers[0].switch_on()
    wait_for(lambda: modbus.exchange()[0].x is not None)
    assert units[0].writes[:3] == [(11, [9]), (10, [100]), (12, [1])]


def test_device_whose_timer_cannot_be_armed_gets_only_the_safe_input(modbus, units):
    units[0].refused = {11}
    modbus.connect(*units, fallback=TIMER)
    reading = modbus.exchange()[0]
    assert units[0].written(10) == [25]
    assert (reading.x, reading.applied, reading.disposition) == (None, [0.25], Disposition.SAFE)


def test_timer_that_reads_back_otherwise_is_refused(modbus, units):
    units[0].store = lambda address, word: max(word, 60) if address == 11 else word
    modbus.connect(*units, fallback=TIMER)
    with pytest.raises(InputError, match=r"s0, unit 1 .* register 11 reads 60 s after 10 s were"):
        modbus.exchange()
    modbus.end()
    assert set(units[0].written(10)) == {25}


def test_timer_that_counts_down_needs_no_reading_back(modbus, units):
    units[0].store = lambda address, word: word - 1
    modbus.connect(*units, fallback=TIMER | {"read_back": False})
    assert modbus.exchange()[0].x == [7]


def test_timers_and_constants_are_written_only_as_often_as_they_need(modbus, units, monkeypatch):
    now = [0.0]
    monkeypatch.setattr(
        "d3lmpc_node.hardware.modbus.actuator.time", type("", (), {"monotonic": lambda: now[0]})
    )
    constants = [
        {"address": 12, "value": 1},
        {"address": 13, "value": 1, "every": 0},
        {"address": 14, "value": 1, "every": 1000},
    ]
    modbus.connect(*units, fallback=TIMER | {"seconds": 82}, constants=constants)
    for step in range(35):
        now[0] = 4.0 * step
        assert modbus.exchange()[0].x == [7]
    modbus.end()
    order = [address for address, _ in units[0].writes]
    # Within half of the timer's time, which is ten periods.
    inputs_before = [order[:k].count(10) for k, address in enumerate(order) if address == 11]
    assert len(inputs_before) == 4
    assert np.diff(inputs_before).max() <= 11
    assert [order.count(address) for address in (10, 12, 13, 14)] == [36, 4, 36, 1]


def test_constant_follows_the_input_and_only_a_written_one(modbus, units):
    units[0].refused = {10}
    modbus.connect(*units, constants=[{"address": 12, "value": 1}])
    modbus.exchange()
    assert (units[0].writes, units[1].writes) == ([], [(10, [100]), (12, [1])])


def test_input_is_not_written_without_its_scale_factor(modbus, units):
    units[0].refused = {11}
    modbus.connect(*units, inputs=[{"address": 10, "scale_factor": 11}])
    assert (modbus.exchange()[0].applied, units[0].writes) == (None, [])


def test_input_with_no_limits_saturates_its_register_with_a_warning(modbus, units):
    modbus.connect(*units)
    reading = modbus.exchange(400.0)[0]
    assert units[0].written(10) == [32767]
    assert reading.applied == pytest.approx([327.67])
    assert ("does not fit register 10" in reading.fault, reading.disposition) == (
        True,
        Disposition.LIMITED,
    )


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"u_max": 400}, "limits.u_max of s1, 400, does not fit .* holds -327.67 to 327.67"),
        ({"u_safe": -400}, "limits.u_safe of s1, -400, does not fit"),
        ({"u_min": 0.001, "u_max": 0.009}, "steps of 0.01, and holds no value within the limits"),
    ],
)
def test_value_beyond_a_scale_factor_is_refused_before_any_write(modbus, units, limits, message):
    units[0].words[11], units[1].words[11] = -3 if "u_min" in limits else 0, -2
    units[1].delay = 0.02
    modbus.connect(*units, inputs=[{"address": 10, "scale_factor": 11}], limits=limits)
    with pytest.raises(InputError, match=message):
        modbus.exchange()
    modbus.end()
    assert (units[0].writes, units[1].writes) == ([], [])


def test_rounding_keeps_to_limits_that_have_changed(modbus, units):
    modbus.connect(*units)
    modbus.objectives["s0"] = replace(modbus.objectives["s0"], u_max=np.array([0.378]))
    assert [reading.applied[0] for reading in modbus.exchange(0.378)] == pytest.approx([0.37, 0.38])


def test_shadow_writes_nothing(modbus, units):
    modbus.connect(*units, shadow=True, fallback=TIMER, constants=[{"address": 12, "value": 1}])
    assert modbus.exchange()[0].x == [7]
    assert (modbus.end(), units[0].writes) == ([], [])


def test_closing_leaves_the_safe_input_and_names_a_device_that_missed_it(modbus, units):
    modbus.connect(*units, period=1)
    modbus.until(lambda readings: readings[1].x)
    units[0].silent = True
    port = modbus.servers[0].port
    assert modbus.end() == [f"s0: unit 1 at 127.0.0.1:{port} did not confirm the safe input"]
    assert units[1].written(10)[-2:] == [100, 25]


@pytest.mark.parametrize(
    ("version", "age"),
    [(version, "old") for version in ("3.0.0", "3.6.9", "3.9.2", "2.5.3")]
    + [(version, "new") for version in ("3.17.0", "4.0.0dev1")],
)
def test_another_pymodbus_is_refused_before_any_request(modbus, units, monkeypatch, version, age):
    monkeypatch.setattr(pymodbus, "__version__", version)
    with pytest.raises(InputError, match=f"pymodbus {version} is too {age}"):
        modbus.connect(*units)
    assert units[0].functions == []
