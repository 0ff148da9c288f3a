"""Devices that ignore, refuse or delay what they are told, and settings that are their owner's."""

from dataclasses import replace

import numpy as np
import pytest

from d3lmpc_core.errors import InputError
from support.command import wait_for
from support.modbus_servers import SunSpecUnit, Unit

MEASURED = {"701.W": 5, "701.W_SF": 0}
# As an earlier client has left it: in per cent, at full power, and switched off.
LEFT = {f"704.WSet{point}": 0 for point in ("", "Ena", "Mod", "Rvrt", "EnaRvrt", "RvrtTms", "_SF")}
LEFT |= {"704.WSetPct": 100, "704.WSetPct_SF": 0}
LIMIT = {"123.WMaxLimPct": 100, "123.WMaxLimPct_SF": 0, "123.WMaxLim_Ena": 0}
LIMIT |= {"123.WMaxLimPct_RvrtTms": 0}
WATTS = {"states": ["701.W"], "inputs": ["704.WSet"], "limits": {"u_min": -900, "u_max": 900}}
PERCENT = {"states": ["701.W"], "limits": {"u_min": 0, "u_max": 100, "u_safe": 100}}


def inverter(base=40000, **values):
    return SunSpecUnit((1, 701, 123, 704), MEASURED | LEFT | LIMIT | values, base)


def ignore(unit, point, words=1):
    ignored = range(unit.address(point), unit.address(point) + words)
    unit.store = lambda address, word: unit.words[address] if address in ignored else word


def by_address(unit):
    at = {point: unit.address(f"704.WSet{point}") for point in ("", "Ena", "Mod")}
    return WATTS | {
        "inputs": [{"address": at[""], "type": "int32"}],
        "constants": [{"address": at[point], "value": 1} for point in ("Ena", "Mod")],
    }


@pytest.mark.parametrize("keys", [lambda unit: WATTS, by_address], ids=["name", "address"])
@pytest.mark.parametrize(("point", "words"), [("704.WSetMod", 1), ("704.WSet", 2)])
def test_flag_is_not_set_over_a_mode_or_value_that_was_ignored(modbus, keys, point, words):
    ignore(unit := inverter(), point, words)
    modbus.connect(unit, **keys(unit))
    for _ in range(3):
        x, applied, fault, *_ = modbus.exchange(500.0)[0]
        assert (x, applied, "does not keep what is written to" in fault) == (None, None, True)
    assert 1 not in unit.written(unit.address("704.WSetEna"))
    unit.store = lambda address, word: word
    wait_for(lambda: modbus.exchange(500.0)[0].x is not None, 10)
    assert [unit[f"704.WSet{point}"] for point in ("", "Mod", "Ena")] == [500, 1, 1]


def test_mode_is_not_changed_to_an_old_value_under_a_flag_that_is_set(modbus):
    unit = inverter(**{"704.WSet": 900, "704.WSetEna": 1})
    ignore(unit, "704.WSet", 2)
    seen = set()
    unit.on_access = lambda: seen.add((unit["704.WSetMod"], unit["704.WSetEna"]))
    modbus.connect(unit, **WATTS)
    assert [modbus.exchange(0.0)[0].x for _ in range(3)] == [None] * 3
    assert seen == {(0, 1), (0, 0), (1, 0)}


def test_flags_are_cleared_while_the_mode_is_lost_and_only_then(modbus):
    modbus.connect(unit := inverter(), **WATTS)
    modbus.exchange(), modbus.exchange()
    unit["704.WSetMod"] = 0
    assert (modbus.exchange()[0].fault, unit.written(unit.address("704.WSetEna"))) == ("", [1])
    modbus.exchange()
    unit["704.WSetMod"] = 0
    ignore(unit, "704.WSetMod")
    for _ in range(3):
        assert modbus.exchange()[0].x is None
        assert (unit["704.WSetEna"], unit["704.WSetEnaRvrt"]) == (0, 0)
    assert unit.written(unit.address("704.WSetEnaRvrt")) == [1, 0]
    unit.store = lambda address, word: word
    wait_for(lambda: modbus.exchange()[0].x is not None, 10)
    assert (unit["704.WSetEna"], unit["704.WSetEnaRvrt"]) == (1, 1)


def test_device_that_keeps_whole_per_cent_is_enabled(modbus):
    unit = inverter(**{"123.WMaxLimPct_SF": -2})
    at = unit.address("123.WMaxLimPct")
    unit.store = lambda address, word: word - word % 100 if address == at else word
    modbus.connect(unit, **PERCENT, inputs=["123.WMaxLimPct"])
    assert (modbus.exchange(33.99)[0].fault, unit["123.WMaxLim_Ena"]) == ("", 1)


def test_bits_of_the_owner_stay_as_the_owner_sets_them(modbus):
    values = {"124.InWRte": 0, "124.InOutWRte_SF": 0, "124.StorCtl_Mod": 0b10}
    unit = SunSpecUnit((1, 701, 124), MEASURED | values)
    modbus.connect(unit, **PERCENT, inputs=["124.InWRte"])
    modbus.exchange()
    assert unit["124.StorCtl_Mod"] == 0b11
    for owners in (0b01, 0b11):
        unit["124.StorCtl_Mod"] = owners
        assert (modbus.exchange()[0].fault, unit["124.StorCtl_Mod"]) == ("", owners)
    unit["124.StorCtl_Mod"] = 0b10
    modbus.exchange()
    assert unit["124.StorCtl_Mod"] == 0b11


@pytest.mark.parametrize(
    ("point", "limits", "message"),
    [
        ("123.WMaxLimPct", {"u_max": 5000}, "u_max of s0, 5000, .* takes 0 to 100"),
        ({"point": "704.WMaxLimPct", "scale": 50}, {"u_max": 5001}, "takes 0 to 5000"),
        ("123.OutPFSet", {}, "u_safe of s0, 100, .* takes -1 to 1"),
        ("124.OutWRte", {"u_min": -101}, "takes -100 to 100"),
    ],
)
def test_limit_beyond_the_meaning_of_its_point_is_refused(modbus, point, limits, message):
    with pytest.raises(InputError, match=message):
        modbus.wire([(1, 1)], states=["701.W"], inputs=[point], limits=PERCENT["limits"] | limits)


def test_percentage_by_address_is_refused_too(modbus):
    unit = inverter()
    at, factor = unit.address("123.WMaxLimPct"), unit.address("123.WMaxLimPct_SF")
    inputs = [{"address": at, "type": "uint16", "scale_factor": factor}]
    modbus.connect(unit, states=["701.W"], inputs=inputs, limits={"u_min": 0, "u_max": 5000})
    with pytest.raises(InputError, match="takes 0 to 100"):
        modbus.exchange()
    assert unit.writes == []


def test_limit_that_is_raised_while_running_stops_at_a_hundred_per_cent(modbus):
    modbus.connect(unit := inverter(), **PERCENT, inputs=["123.WMaxLimPct"])
    modbus.objectives["s0"] = replace(modbus.objectives["s0"], u_max=np.array([5000.0]))
    reading = modbus.exchange(3000.0)[0]
    assert (unit["123.WMaxLimPct"], "does not fit" in reading.fault) == (100, True)


@pytest.mark.parametrize("point", ["123.WMaxLimPct_WinTms", "123.WMaxLimPct_RmpTms"])
@pytest.mark.parametrize(("seconds", "cured"), [(60, False), (60, True), (0, False), (4, False)])
def test_window_or_ramp_longer_than_the_period_is_warned_of(modbus, point, seconds, cured):
    keys = {"inputs": ["123.WMaxLimPct"], "constants": [{"point": point, "value": 0}] * cured}
    modbus.connect(inverter(**{point: seconds}), **PERCENT, **keys)
    modbus.exchange()
    assert [f"{point} is 60 s" in own for own in modbus.warnings] == [True] * (
        seconds == 60 and not cured
    )


@pytest.mark.parametrize("code", [1, 2, 4])
def test_device_without_function_16_gets_function_6(modbus, code):
    unit, refused = Unit({0: 7}), []
    unit.exception = lambda function, _: function == 16 and (refused.append(1) or code)
    modbus.connect(unit, fallback={"address": 11, "seconds": 10})
    assert [modbus.exchange(u)[0].applied for u in (1.0, 2.0, 3.0)] == [[1], [2], [3]]
    assert (unit.written(10), unit.written(11), len(refused)) == ([100, 200, 300], [10], 2)


def test_value_of_two_words_is_refused_at_once_and_never_split(modbus):
    unit = Unit()
    unit.exception = lambda function, _: function == 16 and 1
    modbus.connect(unit, inputs=[{"address": 10, "type": "int32"}])
    with pytest.raises(InputError, match="refuses function 16, and function 6 cannot write the 2"):
        modbus.exchange()
    assert unit.writes == []


@pytest.mark.parametrize("base", [0, 50000])
def test_every_base_is_tried_where_a_gateway_calls_the_others_silent(modbus, base):
    unit = inverter(base)
    unit.exception = lambda _, address: address not in unit.words and 11
    modbus.connect(unit, **WATTS)
    assert modbus.exchange()[0].x == [5]


def test_unit_that_is_silent_at_one_base_is_not_said_to_lack_sunspec(modbus):
    unit = inverter()
    unit.exception = lambda _, address: address == 40000 and 11
    modbus.connect(unit, **WATTS)
    assert modbus.exchange()[0].fault.endswith("is silent to its gateway")
    unit.exception = lambda *_: None
    wait_for(lambda: modbus.exchange()[0].x is not None, 10)


def test_unattended_run_goes_on_without_a_device_that_does_not_fit_yet(modbus):
    asleep, awake = inverter(), inverter()
    asleep.words[asleep.address("701.W")] = 0x8000
    modbus.connect(asleep, awake, patient=True, **WATTS)
    first, second = modbus.exchange()
    assert ('"not implemented"' in first.fault, asleep.writes, second.x) == (True, [], [5])
    asleep["701.W"] = 6
    wait_for(lambda: modbus.exchange()[0].x == [6], 10)


@pytest.mark.parametrize("keys", [lambda unit: WATTS, by_address], ids=["name", "address"])
@pytest.mark.parametrize(("mode", "flag", "found"), [(1, 1, [700]), (0, 1, None), (1, 0, None)])
def test_input_in_force_is_read_only_where_it_acts(modbus, keys, mode, flag, found):
    unit = inverter(**{"704.WSet": 700, "704.WSetMod": mode, "704.WSetEna": flag})
    modbus.connect(unit, **keys(unit))
    assert (modbus.exchange(None)[0][:2], unit.writes) == (([5], found), [])
