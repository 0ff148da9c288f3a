"""SunSpec points by name, against servers whose registers pysunspec2 has laid out."""

import json
from dataclasses import replace
from functools import partial
from importlib import resources

import numpy as np
import pytest
from sunspec2.device import Model

from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.modbus import sunspec
from d3lmpc_node.hardware.modbus.controls import CONTROLS
from support.command import wait_for
from support.modbus_servers import SunSpecUnit, Unit

MEASURED = {"701.W": -123, "701.W_SF": 1, "701.Hz": 70012, "701.Hz_SF": -3}
WSET = dict.fromkeys(("704.WSet", "704.WSetEna", "704.WSetMod", "704.WSetRvrt"), 0) | {
    "704.WSetEnaRvrt": 0,
    "704.WSetRvrtTms": 0,
    "704.WSet_SF": 1,
}
LIMIT = {"123.WMaxLimPct": 100, "123.WMaxLimPct_SF": -2, "123.WMaxLimPct_RvrtTms": 0}
STORAGE = {"124.InWRte": 100, "124.OutWRte": 100, "124.StorCtl_Mod": 0} | {
    "124.InOutWRte_SF": 0,
    "124.InOutWRte_RvrtTms": 0,
}
NAMED = {
    "states": ["701.W", {"point": "701.Hz", "offset": -70}],
    "inputs": [{"point": "704.WSet", "scale": 0.001}],
    "limits": {"u_min": -900, "u_max": 900, "u_safe": 0.25},
}
PERCENT = {"states": ["701.W"], "limits": {"u_min": 0, "u_max": 100, "u_safe": 100}}


def inverter(models=(1, 701, 704), without=(), **options):
    values = {k: v for k, v in (MEASURED | WSET | LIMIT).items() if k not in without}
    return SunSpecUnit(models, values | {"123.WMaxLim_Ena": 0}, **options)


@pytest.mark.parametrize(
    ("models", "base"),
    [((1, 701, 704), 40000), ((1, 103, 704, 123, 701), 0), ((1, 704, 701), 50000)],
)
def test_points_are_found_wherever_the_device_has_them(modbus, models, base):
    unit = inverter(models, base=base)
    modbus.connect(unit, **NAMED, fallback={"seconds": 8.5})
    (reading,) = modbus.exchange(-800.004)
    assert reading.x == pytest.approx([-1230, 0.012])
    assert reading.applied == pytest.approx([-800])
    order = ["WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms", "WSet", "WSetMod", "WSetEna"]
    assert [at for at, _ in unit.writes] == [unit.address(f"704.{point}") for point in order]
    assert [unit[f"704.{point}"] for point in order] == [25, 1, 9, -80000, 1, 1]


def test_later_periods_read_each_model_once_and_write_only_the_input(modbus):
    modbus.connect(unit := inverter(), **NAMED)
    modbus.exchange()
    unit.functions.clear()
    for _ in range(3):
        modbus.exchange()
    assert unit.functions == [3, 3, 16] * 3
    # With no `fallback`, the timer gets five periods.
    assert unit["704.WSetRvrtTms"] == 20


def test_setting_that_someone_changed_is_written_again(modbus):
    modbus.connect(unit := inverter(), **NAMED)
    modbus.exchange()
    modbus.exchange()
    unit["704.WSetEna"] = unit["704.WSetRvrtTms"] = 0
    modbus.objectives["s0"] = replace(modbus.objectives["s0"], u_safe=np.array([0.5]))
    assert modbus.exchange()[0].fault == ""
    assert [unit[f"704.WSet{point}"] for point in ("Ena", "RvrtTms", "Rvrt")] == [1, 20, 50]


def test_device_that_drops_its_enable_flag_has_no_known_input(modbus):
    unit = inverter()
    unit.store = lambda address, word: 0 if address == unit.address("704.WSetEna") else word
    modbus.connect(unit, **NAMED)
    modbus.exchange()
    for _ in range(2):
        assert modbus.exchange()[0][:3] == (
            None,
            None,
            "its device does not keep what is written to 704.WSetEna",
        )


@pytest.mark.parametrize("by_name", [True, False])
def test_model_123_has_its_flag_written_after_each_input(modbus, by_name):
    unit = inverter((1, 701, 123))
    at = {point: unit.address(f"123.WMaxLim{point}") for point in ("Pct", "Pct_SF", "_Ena")}
    by_address = {
        # Signed, which does no harm within these limits.
        "inputs": [{"address": at["Pct"], "type": "int16", "scale_factor": at["Pct_SF"]}],
        "constants": [{"address": at["_Ena"], "value": 1}],
    }
    modbus.connect(unit, **PERCENT, **{"inputs": ["123.WMaxLimPct"]} if by_name else by_address)
    for u in (10.0, 20.0):
        assert modbus.exchange(u)[0].applied == [u]
    enable = at["_Ena"], [1]
    assert unit.writes[-4:] == [(at["Pct"], [1000]), enable, (at["Pct"], [2000]), enable]


def test_inputs_share_their_flag_and_timer_and_a_constant_wins(modbus):
    values = {f"704.VarSet{p}": 0 for p in ("Pct", "Pct_SF", "Mod", "Ena")}
    unit = SunSpecUnit((1, 701, 124, 704), MEASURED | STORAGE | values)
    inputs = ["124.InWRte", "124.OutWRte", "704.VarSetPct"]
    modbus.connect(
        unit, **PERCENT, inputs=inputs, constants=[{"point": "704.VarSetMod", "value": 2}]
    )
    assert modbus.exchange(40.0)[0].applied.tolist() == [40, 40, 40]
    assert (unit["124.StorCtl_Mod"], unit["704.VarSetMod"]) == (0b11, 2)
    assert unit.times_written("124.InOutWRte_RvrtTms") == 1


def test_missing_timer_is_a_warning_unless_the_scenario_asks_for_one(modbus):
    unit = inverter(without=["704.WSetRvrtTms", "704.WSetMod"])
    modbus.connect(unit, **NAMED)
    assert modbus.exchange()[0].applied == [1]
    assert (unit.times_written("704.WSetRvrtTms"), unit.times_written("704.WSetMod")) == (0, 0)
    (warning,) = modbus.warnings
    assert "does not implement 704.WSetRvrtTms, so it falls back to nothing" in warning


@pytest.mark.parametrize(
    ("unit", "keys", "message"),
    [
        (Unit, {}, "s0, unit 1 at .* no SunSpec mark at any of 40000, 0, 50000"),
        (lambda: inverter((1, 701, 123)), {}, "has no 704.WSet; its models are 1, 701, 123"),
        *[
            (partial(inverter, without=[point]), {}, f'{what}.* reads "not implemented"')
            for point, what in [
                ("704.WSet", "704.WSet of s0"),
                ("704.WSetEna", "704.WSetEna of s0"),
                ("701.Hz", "701.Hz of s0"),
                ("701.W_SF", "scale factor of 701.W"),
                ("704.WSet_SF", "scale factor of 704.WSet"),
            ]
        ],
        (inverter, {"states": ["701.2.W"]}, "has no 701.2.W"),
        (lambda: inverter((1, 160, 704)), {"states": ["160.module.9.DCW"]}, "160 .* ends before"),
        (inverter, {"limits": {"u_min": -1e8, "u_max": 1}}, "u_min of s0, -1e.08, does not fit"),
        (
            lambda: inverter(without=["704.WSetRvrtTms"]),
            {"fallback": {"seconds": 10}},
            "does not implement 704.WSetRvrtTms",
        ),
    ],
)
def test_device_that_does_not_fit_is_refused_before_any_write(modbus, unit, keys, message):
    modbus.connect(unit := unit(), **NAMED | keys)
    with pytest.raises(InputError, match=message):
        modbus.exchange()
    modbus.end()
    assert unit.writes == []


@pytest.mark.parametrize(
    ("keys", "taken"), [({}, 655360), ({"type": "uint32", "word_order": "little"}, 655360)]
)
def test_timer_copied_wrongly_is_refused_before_it_is_written(modbus, keys, taken):
    unit = inverter()
    inputs = [{"address": unit.address("704.WSet"), "type": "int32"}]
    timer = {"address": unit.address("704.WSetRvrtTms"), "seconds": 10} | keys
    states = [{"address": unit.address("701.W")}]
    modbus.connect(unit, states=states, inputs=inputs, fallback=timer)
    with pytest.raises(InputError, match=f"704.WSetRvrtTms, the uint32 .* {taken} in place of 10;"):
        modbus.exchange()
    modbus.end()
    assert unit.writes == []


def test_addresses_counted_from_one_are_refused(modbus):
    unit = inverter((1, 701, 123))
    at, factor = (unit.address(f"123.{point}") + 1 for point in ("WMaxLimPct", "WMaxLimPct_SF"))
    modbus.connect(unit, **PERCENT, inputs=[{"address": at, "scale_factor": factor}])
    with pytest.raises(InputError, match=f"belongs to 123.WMaxLimPct_WinTms.* is not at {factor}"):
        modbus.exchange()
    assert unit.writes == []


def test_low_half_of_a_timer_does_no_harm(modbus):
    unit = inverter()
    timer = {"address": unit.address("704.WSetRvrtTms") + 1, "seconds": 10}
    modbus.connect(unit, states=["701.W"], fallback=timer)
    assert (modbus.exchange()[0].fault, unit["704.WSetRvrtTms"]) == ("", 10)


@pytest.mark.parametrize(("limits", "taken"), [({"u_min": -2}, "65534 in place of -2"), ({}, "")])
def test_unsigned_point_copied_as_signed_is_refused_if_it_may_get_a_sign(modbus, limits, taken):
    unit = inverter((1, 701, 123))
    inputs = [{"address": unit.address("123.WMaxLimPct"), "type": "int16"}]
    modbus.connect(unit, states=["701.W"], inputs=inputs, limits=limits)
    with pytest.raises(InputError, match=f"123.WMaxLimPct, the uint16 .* would take {taken}"):
        modbus.exchange()
    assert unit.writes == []


@pytest.mark.parametrize("models", [(1, 123, 701, 704), (1, 704, 701), (1, 701, 124, 704)])
def test_models_that_move_are_found_again_and_not_written_at_the_old_place(modbus, models):
    modbus.connect(unit := inverter((1, 701, 123, 103, 704)), **NAMED)
    modbus.exchange()
    moved = inverter(models)
    unit.words, unit.writes = moved.words, []
    wait_for(lambda: modbus.exchange(2.0)[0].x is not None)
    assert (moved["704.WSet"], moved["704.WSetEna"]) == (200, 1)
    assert all(0 < at - moved.address("704.ID") < 65 for at, _ in unit.writes)


def test_point_that_turns_not_implemented_is_no_measurement(modbus):
    modbus.connect(unit := inverter(), **NAMED)
    modbus.exchange()
    unit.words[unit.address("701.W")] = 0x8000
    assert modbus.exchange()[0][:3:2] == (None, '701.W reads "not implemented"')


def test_every_published_point_reads_as_pysunspec2_reads_it():
    random, compared = np.random.default_rng(0), 0
    for file in (resources.files("sunspec2") / "models" / "json").iterdir():
        if not file.name.startswith("model_"):
            continue
        definition = json.loads(file.read_bytes())
        number, top = definition["id"], definition["group"]
        repeats = [own for own in top.get("groups", ()) if own.get("count") == 0]
        sizes = [sum(p["size"] for p in own["points"]) for own in (top, *repeats * 2)]
        if len(repeats) == len(top.get("groups", ())) and not any("groups" in g for g in repeats):
            # Small words serve as scale factors and as text.
            words = [number, sum(sizes) - 2, *random.integers(1, 4, sum(sizes) - 2).tolist()]
            data = np.array(words, ">u2").tobytes()
            model = Model(number, model_len=words[1], data=data)
            theirs = dict(model.points)
            for own in repeats:
                second = model.groups[own["name"]][1].points
                theirs |= {f"{own['name']}.2.{name}": point for name, point in second.items()}
            for path, point in theirs.items():
                if point.pdef["type"] not in ("string", "pad", "ipaddr", "ipv6addr", "eui48"):
                    register = sunspec.find_point(f"{number}.{path}").register(0, 1)
                    held = {(1, "holding", at): word for at, word in enumerate(words)}
                    assert register.decode(held) == pytest.approx(point.cvalue), register
                    compared += 1
    assert compared > 2500


@pytest.mark.parametrize(("model", "point"), CONTROLS)
def test_every_control_names_points_that_can_be_written(model, point):
    control = CONTROLS[model, point]
    symbols = dict([control.enable]) | dict(control.mode)
    for name in (point, control.timer, *symbols, *(control.reverts_to or ()), *control.delays):
        found = sunspec.find_point(f"{model}.{name}")
        assert found.writable
        assert name not in symbols or symbols[name] in found.symbols
    assert sunspec.find_point(f"{model}.{control.timer}").units == "Secs"
