"""Modbus RTU against pymodbus servers, on a pseudo-terminal and behind a TCP port."""

from contextlib import closing

import pytest
import serial

from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.modbus.connection import SilenceError
from d3lmpc_node.hardware.modbus.link import Priority, lines_for
from d3lmpc_node.hardware.modbus.registers import Place
from support.modbus_servers import SerialLine, SunSpecUnit, Unit

WAYS = pytest.mark.parametrize("way", ["serial", "tcp"])


@pytest.fixture
def line(modbus, tmp_path):
    def connect(way, *units, count=None, **keys):
        bus = SerialLine(tmp_path / "tty", dict(enumerate(units, 1)))
        modbus.enter_context(closing(bus))
        end = {"host": None, "serial": str(bus.path)} if way == "serial" else {"framing": "rtu"}
        modbus.wire([(bus.port, n + 1) for n in range(count or len(units))], **end, **keys)
        return bus

    return connect


def states(readings):
    return [None if reading.x is None else reading.x.tolist() for reading in readings]


@WAYS
def test_sunspec_units_share_a_line_and_all_get_the_safe_input(modbus, line, way):
    values = {f"704.WSet{point}": 0 for point in ("", "Ena", "Mod", "RvrtTms", "_SF")}
    units = [SunSpecUnit((1, 701, 704), values | {"701.W": w, "701.W_SF": 1}) for w in (3, -4)]
    limits = {"u_min": -1e5, "u_max": 1e5, "u_safe": 7}
    line(way, *units, states=["701.W"], inputs=["704.WSet"], limits=limits, period=10)
    assert states(modbus.exchange(-70000.0)) == [[30], [-40]]
    assert [(unit["704.WSet"], unit["704.WSetEna"]) for unit in units] == [(-70000, 1)] * 2
    assert (modbus.end(), [unit["704.WSet"] for unit in units]) == ([], [7, 7])


@pytest.mark.alone
@WAYS
@pytest.mark.parametrize("delay", [0.033, 0.3], ids=["slow", "too slow"])
def test_slow_unit_starves_nobody_and_its_late_reply_is_taken_for_no_other(
    modbus, line, way, delay
):
    units = [Unit({0: n, 5: 10 * n}) for n in (1, 2, 3)]
    # Two reads of one length, whose replies look alike.
    line(way, *units, period=0.4, states=[{"address": 0}, {"address": 5}], baud=115200)
    right = [[1, 10], [2, 20], [3, 30]]
    modbus.until(lambda readings: states(readings) == right)
    units[0].delay, units[1].delay, units[2].delay = delay, 0.003, 0.003
    heard = [states(readings) for readings in modbus.periods(12)]
    assert all(x in (None, own) for step in heard for x, own in zip(step, right, strict=True))
    assert sum(step[1:] == right[1:] for step in heard) >= 8
    units[0].delay = 0
    modbus.until(lambda readings: states(readings) == right)


@WAYS
def test_reply_that_comes_during_a_later_request_is_not_its_answer(modbus, tmp_path, way):
    unit = Unit({0: 1, 5: 10})
    bus = modbus.enter_context(closing(SerialLine(tmp_path / "tty", {1: unit})))
    end = {"host": "127.0.0.1", "port": bus.port, "pause": 0, "connect_pause": 0}
    end |= {"serial": str(bus.path)} if way == "serial" else {"framing": "rtu"}
    line = lines_for({"s0": end}, period=1)["s0"]
    modbus.callback(line.link.close)
    line.link.enter(line, Priority.STEP)
    unit.delay = 1.3
    with pytest.raises(SilenceError):
        line.read(Place(1, "holding", 0), 1)
    unit.delay = 0.5
    assert line.read(Place(1, "holding", 5), 1) == [10]
    assert line.read(Place(1, "holding", 0), 1) == [1]


def test_absent_unit_is_named_with_its_port(modbus, line):
    bus = line("serial", Unit({0: 1}), count=2, period=0.3)
    fault = f"unit 2 at {bus.path} gives no answer"
    modbus.until(lambda readings: (readings[0].x, readings[1].fault) == ([1], fault))


def test_adapter_that_is_unplugged_is_named_and_used_again(modbus, line):
    bus = line("serial", Unit({0: 1}), period=0.2)
    modbus.until(lambda readings: readings[0].x)
    bus.unplug()
    modbus.until(lambda readings: readings[0].fault.endswith("No such file or directory"))
    bus.plug_in()
    modbus.until(lambda readings: readings[0].x)


def test_port_that_another_program_holds_is_named(modbus, tmp_path):
    bus = modbus.enter_context(closing(SerialLine(tmp_path / "tty", {1: Unit()})))
    with serial.Serial(str(bus.path), exclusive=True):
        modbus.wire([(1, 1)], host=None, serial=str(bus.path))
        assert modbus.exchange()[0].fault.endswith("another program holds the port")


@pytest.mark.parametrize(
    ("unit", "keys", "message"),
    [
        (0, {"framing": "rtu"}, "a write to 0 would go to all"),
        (1, {"serial": "/dev/null"}, "both modbus.host and modbus.serial"),
        (1, {"host": None, "serial": "loop://"}, "expected a full path"),
    ],
)
def test_wrong_keys_are_refused(modbus, unit, keys, message):
    with pytest.raises(InputError, match=message):
        modbus.wire([(1, unit)], **keys)


def test_two_names_of_one_port_must_agree_on_its_speed(modbus, d3lmpc):
    (d3lmpc.folder / "link").symlink_to(d3lmpc.folder / "tty")
    keys = modbus.scenario([(1, 1), (1, 2)], host=None, serial=str(d3lmpc.folder / "tty"))
    keys["subsystems"]["s1"]["modbus"] |= {"serial": str(d3lmpc.folder / "link"), "baud": 19200}
    assert "but differ in modbus.baud" in d3lmpc("probe", d3lmpc.scenario(**keys)).stderr
