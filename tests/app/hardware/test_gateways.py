"""Several units on one connection, and devices that need time."""

import time

import pytest

from d3lmpc_node.hardware.modbus.connection import SilenceError
from d3lmpc_node.hardware.modbus.link import Priority, lines_for
from d3lmpc_node.hardware.modbus.registers import Place
from support.modbus_servers import Unit

PERIOD = 0.2


def behind(modbus, count=3, period=PERIOD, gateway=None, **keys):
    units = [Unit({0: number}) for number in range(1, count + 1)]
    gateway = modbus.gateway(*units, **gateway or {})
    modbus.wire([(gateway.port, number + 1) for number in range(count)], period=period, **keys)
    return units, gateway


def states(readings):
    return [None if reading.x is None else reading.x[0] for reading in readings]


def test_units_share_the_one_connection_and_all_get_the_safe_input(modbus):
    units, gateway = behind(modbus, period=4)
    assert states(modbus.exchange()) == [1, 2, 3]
    assert modbus.end() == []
    assert [unit.written(10) for unit in units] == [[100, 25]] * 3
    assert (gateway.connections, gateway.turned_away) == (1, 0)


@pytest.mark.alone
@pytest.mark.parametrize("bus_timeout", [None, 0.5], ids=["concurrent", "serial"])
def test_silent_unit_does_not_starve_the_others_and_returns(modbus, bus_timeout):
    units, gateway = behind(modbus, gateway={"bus_timeout": bus_timeout})
    modbus.until(lambda readings: states(readings) == [1, 2, 3])
    units[0].silent = True
    heard = [states(readings) for readings in modbus.periods(25)]
    # A late reply must not pass for that of another unit.
    assert {x for own in heard for x in enumerate(own)} <= {(1, 2), (2, 3), *enumerate([None] * 3)}
    assert heard.count([None, 2, 3]) > 10
    assert len(units[0].unanswered) <= 4
    units[0].silent = False
    modbus.until(lambda readings: states(readings) == [1, 2, 3])
    assert gateway.connections == 1


@pytest.mark.alone
def test_a_slow_unit_is_waited_for_only_while_no_step_is_expected(modbus):
    slow = Unit({0: 7})
    # Well beyond a step's share of the period, and well within the longest wait.
    slow.delay = 0.4
    end = {"host": "127.0.0.1", "port": modbus.serve(slow).port, "pause": 0, "connect_pause": 0}
    line = lines_for({"slow": end, "other": end}, period=0.05)["slow"]
    modbus.callback(line.link.close)
    line.link.enter(line, Priority.STEP)
    assert line.read(Place(1, "holding", 0), 1) == [7]
    line.link.expect(time.monotonic() + 0.05)
    with pytest.raises(SilenceError):
        line.read(Place(1, "holding", 0), 1)


def test_silent_unit_does_not_keep_the_safe_input_from_the_others(modbus):
    units, _ = behind(modbus)
    units[0].silent = True
    modbus.until(lambda readings: states(readings) == [None, 2, 3])
    (warning,) = modbus.end()
    assert warning.startswith("s0: unit 1 at")
    assert [unit.written(10)[-1] for unit in units[1:]] == [25, 25]


def test_unit_that_the_gateway_does_not_know_is_named(modbus):
    gateway = modbus.gateway(Unit({0: 1}))
    modbus.wire([(gateway.port, 1), (gateway.port, 7)])
    first, second = modbus.exchange()
    assert (first.x, second.fault) == (
        [1],
        f"unit 7 at 127.0.0.1:{gateway.port} is silent to its gateway",
    )


def test_patience_follows_the_period(modbus):
    (unit,), _ = behind(modbus, count=1, period=20)
    modbus.exchange()
    unit.delay = 1.1
    (reading,) = modbus.exchange(2.0)
    assert (reading.x, reading.applied) == ([1], [2])
    assert modbus.end() == []


def test_device_too_slow_for_the_period_is_named_and_still_gets_its_inputs(modbus):
    (unit,), _ = behind(modbus, count=1)
    unit.delay = 0.1
    modbus.until(lambda readings: len(unit.writes) > 2 and readings[0].fault)
    assert "within 0.06 s; `d3lmpc probe` shows the period" in modbus.exchange()[0].fault
    assert (modbus.end(), unit.written(10)[-1]) == ([], 25)


@pytest.mark.parametrize(("need", "key"), [("gap", "pause"), ("warm_up", "connect_pause")])
@pytest.mark.parametrize("given", [True, False])
def test_pauses_keep_requests_from_being_dropped(modbus, need, key, given):
    seconds = 0.05 if need == "gap" else 0.3
    keys = {"period": 20, key: 2 * seconds} if given else {}
    _, gateway = behind(modbus, count=2, gateway={need: seconds}, **keys)
    if given:
        assert (states(modbus.exchange()), gateway.dropped) == ([1, 2], 0)
    else:
        modbus.until(lambda _: gateway.dropped)


def test_connection_that_was_closed_as_idle_costs_no_step(modbus):
    _, gateway = behind(modbus, period=4)
    modbus.exchange()
    gateway.hang_up()
    assert (states(modbus.exchange()), gateway.connections) == ([1, 2, 3], 2)
