"""What an MJCF file says of its actuators and of what joins its joints."""

import numpy as np
import pytest

from d3lmpc import DataError
from d3lmpc.offline.simulation import Simulation
from d3lmpc.scenario.load import validated
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.identification.saved_data import SavedData

MOTORS = '<motor joint="a"/><motor joint="b"/><motor joint="c"/>'


def cart(name, y):
    joint = f'<joint name="{name}" type="slide" axis="1 0 0" damping="2" ref="0.3"/>'
    parts = f'{joint}<geom size=".1" mass="2"/><site name="{name}"/>'
    return f'<body name="{name}" pos="0 {y} 0">{parts}</body>'


@pytest.fixture
def problem(tmp_path):
    def problem(actuators=MOTORS, further="", around="{}", **keys):
        bodies = around.format(cart("a", 0) + cart("b", 1)) + cart("c", 2)
        (tmp_path / "carts.xml").write_text(
            f'<mujoco><option gravity="0 0 0"/><worldbody>{bodies}</worldbody>'
            f"<actuator>{actuators}</actuator>{further}</mujoco>"
        )
        plant = {"kind": "mujoco", "file": "carts.xml"}
        return Problem(
            validated(Scenario, {"plant": plant, "period": 0.1} | keys, "test", tmp_path)
        )

    return problem


@pytest.mark.parametrize(
    ("given", "least", "most"), [({}, -0.2, 0.4), ({"u_min": -9, "u_max": 0.1}, -0.2, 0.1)]
)
def test_no_logged_input_lies_beyond_the_ctrlrange(problem, given, least, most):
    own = problem(
        '<motor joint="a" gear="10" ctrlrange="-0.2 0.4"/>', setpoint=[5, 0], limits=given
    )
    assert (own.objectives["s0"].u_min, own.objectives["s0"].u_max) == ([least], [most])
    simulation = Simulation(own)
    inputs = np.append(simulation.learned.recorded["s0"].inputs, [step.u for step in simulation])
    assert least <= np.nanmin(inputs) < np.nanmax(inputs) == pytest.approx(most)


@pytest.mark.parametrize("key", ["", '<keyframe><key qpos="0.9 0 0"/></keyframe>'])
@pytest.mark.parametrize(
    "servo", ['<position joint="a" kp="40" kv="9" gear="2"/>', '<pid joint="a" kp="40" kv="9"/>']
)
def test_servo_rests_at_its_pose_and_follows_from_there(problem, servo, key):
    simulator = problem(servo + '<motor joint="b"/>', key).simulator(record=False)
    u = np.zeros(simulator.plant.network.layout("inputs").size)
    for _ in range(20):
        simulator.advance(u)
    assert np.abs(simulator.x).max() < 1e-12
    u[0] = 0.1
    for _ in range(60):
        simulator.advance(u)
    assert simulator.x == pytest.approx([0.05 if "gear" in servo else 0.1, 0, 0, 0], abs=1e-4)


@pytest.mark.parametrize(
    "keys",
    [
        {
            "further": '<tendon><fixed stiffness="9"><joint joint="a" coef="1"/>'
            '<joint joint="b" coef="-1"/></fixed></tendon>'
        },
        {
            "further": '<tendon><spatial stiffness="9"><site site="a"/><site site="b"/></spatial>'
            "</tendon>"
        },
        {"further": '<equality><joint joint1="a" joint2="b"/></equality>'},
        {"further": '<equality><weld body1="a" body2="b"/></equality>'},
        {"around": '<body><freejoint/><geom size=".1"/>{}</body>'},
        {"around": '<body><joint axis="0 0 1"/><geom size=".1"/>{}</body>'},
    ],
    ids=["fixed tendon", "spatial tendon", "equal joints", "weld", "free base", "passive base"],
)
def test_joints_that_act_on_each_other_are_linked_and_no_others(problem, keys):
    assert not problem().network.graph.edges
    assert set(problem(**keys).network.graph.edges) == {("s0", "s1"), ("s1", "s0")}


def test_actuator_that_is_no_input_is_named(problem, caplog):
    problem()
    assert not caplog.text
    tendon = '<tendon><fixed name="t"><joint joint="b" coef="1"/></fixed></tendon>'
    assert problem('<motor joint="a"/><motor name="winch" tendon="t"/>', tendon).network.names == (
        "s0",
    )
    assert "stay at rest: actuator 'winch'" in caplog.text


def test_data_that_were_saved_without_such_links_still_open(problem, tmp_path):
    equal, keys = (
        '<equality><joint joint1="a" joint2="b"/></equality>',
        {"data": {"saved": "saved"}},
    )
    unlinked = problem(further=equal, topology={"kind": "none"}, **keys)
    for name, recording in Simulation(problem()).learned.recorded.items():
        SavedData(tmp_path / "saved", unlinked.network, 0.1).save(name, recording)
    assert len(problem(further=equal, **keys).given_data()["s0"].steps) > 100
    with pytest.raises(DataError, match="another graph"):
        problem(further=equal, topology={"edges": [["s0", "s2"]]}, **keys).given_data()
