"""ANDES cases and MJCF files as plants."""

import shutil
import sys

import numpy as np
import pytest

from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError, RunError
from support.outside_data import ROOT
from support.rigs import problem_of

KUNDUR = {"kind": "andes", "case": "kundur/kundur_full.xlsx"}
# A cart of 2 kg with two motors carries a free wheel, which carries a driven slider.
CART = """<mujoco><option gravity="0 0 0" timestep="0.003" integrator="RK4"/><worldbody>
<body><joint name="cart" type="slide" axis="1 0 0"/><geom size="0.1" mass="1" contype="0"/>
<body><joint name="wheel" axis="1 0 0"/><geom size="0.1" mass="0.5" contype="0"/>
<body><joint name="lift" type="slide" axis="1 0 0"/><geom size="0.1" mass="0.5" contype="0"/>
</body></body></body></worldbody>
<actuator><motor joint="lift"/><motor joint="cart"/><motor joint="cart" gear="3"/></actuator>
<keyframe><key qpos="5 0 0"/></keyframe></mujoco>"""


@pytest.fixture
def cart(tmp_path):
    (tmp_path / "cart.xml").write_text(CART)
    return {"kind": "mujoco", "file": tmp_path / "cart.xml"}


def test_a_mechanism_follows_newtons_law_from_its_keyframe(cart):
    problem = problem_of(
        plant=cart | {"x0": [0.1, 0], "loads": [{"subsystem": "s0", "size": [1, 0]}]}
    )
    assert [size.inputs for size in problem.network.sizes.values()] == [2, 1]
    assert set(problem.network.graph.edges) == {("s0", "s1"), ("s1", "s0")}
    simulator = problem.simulator(record=False)
    simulator.advance(np.array([2.0, 1.0, 0.5]))
    cart_rate = (2 - 1 + 3 * 1 - 0.5) / 1.5
    rates = np.array([cart_rate, 0.5 / 0.5 - cart_rate])
    assert simulator.x[0::2] == pytest.approx(0.1 + rates * 0.2**2 / 2)
    assert simulator.x[1::2] == pytest.approx(rates * 0.2)


def test_a_mechanism_that_blows_up_ends_the_run_and_leaves_no_file(cart, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RunError, match="MuJoCo cannot go on"):
        problem_of(plant=cart).simulator(record=False).advance(np.full(3, 1e30))
    assert [path.name for path in tmp_path.iterdir()] == ["cart.xml"]


@pytest.mark.parametrize(
    ("topology", "edges"),
    [
        ({"names": ["base", "tip"]}, {("base", "tip"), ("tip", "base")}),
        ({"kind": "none", "edges": [["s1", "s0"]]}, {("s1", "s0")}),
    ],
)
def test_the_topology_renames_or_replaces_a_plants_own_graph(cart, topology, edges):
    assert set(problem_of(plant=cart, topology=topology).network.graph.edges) == edges


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("<mujoco><worldbody>", {}, r"cart\.xml: .*XML"),
        ("<mujoco/>", {}, "no actuator on a hinge or slide joint"),
        (CART, {"topology": {"n": 3}}, "topology gives 3 subsystems, but the plant has 2"),
        (CART, {"topology": {"edges": [["s0", "s2"]]}}, "topology.edges: there is no subsystem s2"),
        (CART, {"topology": {"names": ["a/b", "c"]}}, "must start with a letter"),
        (CART, {"topology": {"names": ["a", "a"]}}, "differ"),
        (CART, {"controller": {"solver": "centralized_model"}}, "of kind mujoco has none"),
    ],
    ids=range(7),
)
def test_a_mechanism_that_does_not_fit_is_refused_by_its_cause(cart, text, keys, message):
    cart["file"].write_text(text)
    with pytest.raises(InputError, match=message):
        problem_of(plant=cart, **keys)


@pytest.mark.parametrize("kind", ["mujoco", "andes"])
def test_without_the_simulator_the_message_names_its_library(cart, monkeypatch, kind):
    monkeypatch.setitem(sys.modules, kind, None)
    with pytest.raises(InputError, match=f"pip install '{kind}>="):
        problem_of(plant=cart | {"kind": kind})


@pytest.mark.parametrize("clock", ["lockstep", "realtime"])
def test_the_shipped_arm_comes_home(clock):
    steps = list(
        Simulation(Problem(load_scenario(str(ROOT / "config/arm.yaml"), {"clock": clock})))
    )
    assert np.abs(steps[0].x[0::2]).min() == 0.2
    assert np.abs(steps[-1].x[0::2]).max() < 1e-3


def test_a_mechanism_gives_the_same_run_over_ros(d3lmpc):
    for name in ("arm.yaml", "arm.xml"):
        shutil.copy(ROOT / "config" / name, d3lmpc.folder)
    words = "arm.yaml", "clock:=lockstep", "steps:=20", "data.samples:=300"
    launched, simulated = (d3lmpc.run(command, *words) for command in ("launch", "simulate"))
    assert launched.x == pytest.approx(simulated.x, abs=1e-6)


def test_a_grid_is_in_the_units_that_its_droop_shows():
    pytest.importorskip("andes")
    loads = [{"subsystem": f"s{i}", "step": 60, "size": 0.5} for i in range(4)]
    plant = KUNDUR | {"loads": loads, "parameters": {"TGOV1.R": 0.04}}
    problem = problem_of(plant=plant, period=0.5)
    assert sorted(problem.network.graph.to_undirected().edges) == [
        ("s0", "s1"),
        ("s1", "s2"),
        ("s2", "s3"),
    ]
    simulator, states = problem.simulator(record=False), []
    for _ in range(120):
        simulator.advance(np.full(4, 0.5))
        states.append(simulator.x.reshape(4, 3).T)
    # With a droop of 4% at 60 Hz, each 1% of power that no load takes is worth 24 mHz.
    for frequency, power, _ in (states[59], states[119]):
        assert frequency == pytest.approx(24 * (0.5 - power), abs=0.5)
    assert states[119][1] - states[59][1] == pytest.approx(0.5, abs=0.2)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"kind": "andes"}, "either a file or a case"),
        (KUNDUR | {"case": "kundur.xlsx"}, "no case kundur.xlsx; its folders are .*ieee39"),
        (KUNDUR | {"case": "matpower/case14.m"}, "no generator with a governor"),
        (KUNDUR | {"parameters": {"TGOV1.Z": 1}}, "no numeric parameter TGOV1.Z"),
        (KUNDUR | {"x0": 1}, "x0 does not apply"),
        ({"kind": "andes", "file": ROOT / "README.md"}, "ANDES cannot read it"),
    ],
)
def test_a_grid_that_does_not_fit_is_refused_by_its_cause(plant, message):
    pytest.importorskip("andes")
    with pytest.raises(InputError, match=message):
        problem_of(plant=plant)
