"""The units of an ANDES grid's loads and inputs, against its balance of power."""

import json

import numpy as np
import pytest

from d3lmpc_core.errors import InputError
from plant_sim.power_grid import PowerGrid, stock_case

pytest.importorskip("andes")

# So much inertia holds the speed, and with it every droop.
HELD = 1e5
STEAM = {"T1": 0.1, "T2": 0.1, "T3": 0.2}
HYDRO = {"R": 4, "r": 20, "At": 1.2, "qNL": 0.08, "Tw": 0.2}
STAGES = {"T4": 0.1, "T5": 0.2, "T6": 0.1}
DEAD_BAND = {"dbL": -0.001, "dbU": 0.001}
GOVERNORS = {
    "TGOV1": ("TGOV1", STEAM),
    "TGOV1 with a rating of its own": ("TGOV1", STEAM | {"Tn": 500}),
    "TGOV1 at no power": ("TGOV1", STEAM),
    "TGOV1N": ("TGOV1N", STEAM),
    "TGOV1DB": ("TGOV1DB", STEAM | DEAD_BAND),
    "TGOV1NDB": ("TGOV1NDB", STEAM | DEAD_BAND),
    "GAST": ("GAST", STEAM),
    "IEEEG1": ("IEEEG1", STAGES),
    "IEESGO": ("IEESGO", STAGES | {"K2": 0.7, "K3": 0.4}),
    "IEESGO on its lower limit": ("IEESGO", STAGES | {"PMIN": 0.25}),
    "HYGOV": ("HYGOV", HYDRO),
    "HYGOVDB": ("HYGOVDB", HYDRO | DEAD_BAND),
    "HYGOV4": ("HYGOV4", {"Rperm": 0.5, "Rtemp": 0.1, "At": 1.2, "UC": -1, "Tw": 0.2, "Tg": 0.3}),
}


def chain(governors, inertia=4.0):
    """Machines of 200 MVA and 50 MW on short lossless lines, with a load at bus 0.

    Voltages are far from 1 and barely move, so that loads keep their power.
    """
    buses = range(1, len(governors) + 1)
    sources = [{"idx": bus, "bus": bus, "p0": 0.5, "v0": 0.9} for bus in buses]
    machine = {"Sn": 200, "M": inertia, "D": 0, "xd1": 0.02}
    case = {
        "Bus": [{"idx": bus, "v0": 0.9} for bus in (0, *buses)],
        "Line": [{"bus1": bus - 1, "bus2": bus, "r": 0, "x": 0.005} for bus in buses],
        "PQ": [{"idx": "load", "bus": 0, "p0": 0.5 * len(governors)}],
        "Slack": sources[:1],
        "PV": sources[1:],
        "GENCLS": [machine | {"idx": bus, "bus": bus, "gen": bus} for bus in buses],
    }
    for bus, (model, parameters) in zip(buses, governors, strict=True):
        case.setdefault(model, []).append(parameters | {"syn": bus})
    return case


def shares(**values):
    return {"_config": [{"section": "PQ", "key": k, "value": v} for k, v in values.items()]}


def grid_of(case, folder):
    (folder / "case.json").write_text(json.dumps(case))
    return PowerGrid(folder / "case.json", 1.0, {})


def last_two(grid, u, load, seconds):
    """Frequencies and powers in the last two seconds of a step."""
    motion = grid.motion()
    motion.start(grid.x0)
    states = [motion.advance(grid.x0, np.array(u), np.array(load)) for _ in range(seconds)]
    return np.reshape(states[-2:], (2, -1, 3))[:, :, :2].transpose(2, 0, 1)


def mechanical_power(grid, u, seconds):
    """By the swing equation, in % of each rating."""
    frequency, power = last_two(grid, u, np.zeros(len(u)), seconds)
    return power.mean(axis=0) + 100 * HELD * (frequency[1] - frequency[0]) / 60e3


ZIP = {"kpp": 50, "kpi": 30, "kpz": 20, "kqp": 100, "kqi": 0, "kqz": 0}
LOADS = {
    "impedance": {},
    "power": shares(p2p=1, p2z=0),
    "current": shares(p2i=1, p2z=0),
    "mixed": shares(p2p=0.5, p2i=0.3, p2z=0.2),
    "ZIP": {"ZIP": [ZIP | {"pq": "load"}]},
    "FLoad": {"FLoad": [{"pq": "load"}]},
    "Motor3": {"PQ": [], "Motor3": [{"bus": 0, "c1": 0.3}]},
    "Motor5": {"PQ": [], "Motor5": [{"bus": 0, "c1": 0.3}]},
    "shunt": {"PQ": [], "Shunt": [{"bus": 0, "g": 1}]},
}


@pytest.mark.parametrize("name", LOADS)
def test_the_generators_take_up_a_load_step_under_every_load_model(name, tmp_path):
    grid = grid_of(chain([("TGOV1", STEAM)]) | LOADS[name], tmp_path)
    frequency, power = last_two(grid, [0.0], [2.0], 4)[:, -1, 0]
    assert power == pytest.approx(2, rel=0.01)
    # With a droop of 5% at 60 Hz, each 1% of power is worth 30 mHz.
    assert frequency == pytest.approx(-60, rel=0.01)


@pytest.mark.parametrize("name", ["ZIP", "Motor3"])
def test_a_load_step_is_drawn_at_the_nearest_load_of_any_model(name, tmp_path):
    case = chain([("TGOV1", STEAM)] * 2, HELD) | LOADS[name]
    case["PQ"] = [*case["PQ"], {"bus": 2, "p0": 0.1}]
    case["Line"][1]["x"] = 0.2
    power = last_two(grid_of(case, tmp_path), [0.0, 0.0], [2.0, 0.0], 2)[1, -1]
    # Before the rotors move, the machine behind the long line gives next to nothing.
    assert power == pytest.approx([1.9, 0.1], abs=0.05)


@pytest.fixture(scope="module")
def gains(tmp_path_factory):
    case = chain(list(GOVERNORS.values()), HELD)
    case["PV"][list(GOVERNORS).index("TGOV1 at no power") - 1]["p0"] = 0
    grid = grid_of(case, tmp_path_factory.mktemp("governors"))
    return dict(zip(GOVERNORS, mechanical_power(grid, np.ones(len(GOVERNORS)), 10), strict=True))


@pytest.mark.parametrize("name", GOVERNORS)
def test_an_input_adds_as_much_mechanical_power_under_every_governor(gains, name):
    assert gains[name] == pytest.approx(1, rel=0.01)


def test_a_turbine_with_two_machines_splits_its_input_between_them(tmp_path):
    halves = {"syn2": 2, "K1": 0.5, "K3": 0, "K4": 0.5}
    case = chain([("IEEEG1", STAGES | halves), ("TGOV1", {})], HELD)
    del case["TGOV1"]
    assert mechanical_power(grid_of(case, tmp_path), [1.0], 6) == pytest.approx([0.5], rel=0.01)


@pytest.mark.study
@pytest.mark.parametrize("name", ["hygov", "hygovdb", "hygov4", "gast", "ieesgo"])
def test_an_input_has_its_unit_in_the_stock_cases(name):
    # That HYGOV rests with its gate fully open.
    parameters = {"GENROU.M": HELD} | ({"HYGOV.GMAX": 1} if name == "hygov" else {})
    grid = PowerGrid(stock_case(f"ieee14/ieee14_{name}.xlsx"), 1.0, parameters)
    # Water is slow, and by the end the droop takes 2%.
    assert mechanical_power(grid, np.ones(5), 100) == pytest.approx(0.99, abs=0.025)


@pytest.mark.parametrize(
    ("governor", "further", "message"),
    [
        (("HYGOV", {"R": 0}), {}, "no steady gain through the HYGOV of generator 1"),
        (("GAST", {"AT": 0.2}), {}, "no steady gain through the GAST of generator 1"),
        (("TGOV1", {}), shares(p2p=1), "p2p, p2i and p2z add up to 2"),
    ],
    ids=["no droop", "beyond the load limit", "shares"],
)
def test_a_grid_that_cannot_be_driven_is_refused_by_its_cause(governor, further, message, tmp_path):
    with pytest.raises(InputError, match=message):
        grid_of(chain([governor]) | further, tmp_path).motion()
