"""A planar arm of two point masses, against its equations of motion."""

import numpy as np
import pytest

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.robot.description import Description
from d3lmpc_core.robot.model_file import ModelFile
from d3lmpc_core.robot.torque import InverseDynamics, TorqueStage

PERIOD = 0.01
URDF = """<?xml version="1.0"?>
<robot name="two">
  <link name="base"><visual><geometry><mesh filename="package://no/base.dae"/></geometry></visual></link>
  <joint name="shoulder" type="revolute"><parent link="base"/><child link="upper"/>
    <axis xyz="0 -1 0"/><limit lower="-2" upper="2.5" effort="60" velocity="3"/></joint>
  <link name="upper">
    <collision><geometry><mesh filename="package://no/upper.stl"/></geometry></collision>
    <inertial><origin xyz="0.5 0 0"/><mass value="3"/>
      <inertia ixx="0" iyy="0" izz="0" ixy="1e-9" ixz="0" iyz="0"/></inertial></link>
  <joint name="elbow" type="continuous"><parent link="upper"/><child link="lower"/>
    <origin xyz="0.5 0 0"/><axis xyz="0 -1 0"/><limit effort="20" velocity="0"/></joint>
  <link name="lower"><inertial><origin xyz="0.4 0 0"/><mass value="2"/>
    <inertia ixx="0" iyy="0" izz="0" ixy="0" ixz="0" iyz="0"/></inertial></link>
  <joint name="finger" type="prismatic"><parent link="lower"/><child link="tip"/>
    <limit lower="0" upper="0.04" effort="9" velocity="1"/><mimic joint="elbow"/></joint>
  <link name="tip"/>
  <transmission name="t"><joint name="shoulder"/></transmission>
</robot>"""
MJCF = """<mujoco><asset><mesh name="m" file="absent.stl"/></asset><worldbody>
  <body><joint name="shoulder" axis="0 -1 0"/><geom type="mesh" mesh="m"/>
    <inertial pos="0.5 0 0" mass="3" diaginertia="1e-9 1e-9 1e-9"/>
    <body pos="0.5 0 0"><joint name="elbow" axis="0 -1 0"/>
      <inertial pos="0.4 0 0" mass="2" diaginertia="1e-9 1e-9 1e-9"/></body></body></worldbody>
  <actuator><motor joint="shoulder" gear="30" ctrlrange="-2 2"/>
    <position joint="elbow" kp="9" ctrlrange="-1 1" forcerange="-20 20"/></actuator></mujoco>"""


def equations(q, v):
    c, s = 0.4 * np.cos(q[1]), 0.4 * np.sin(q[1])
    mass = np.array([[1.57 + 2 * c, 0.32 + c], [0.32 + c, 0.32]])
    outer = 9.81 * 0.8 * np.cos(q.sum())
    coriolis = s * np.array([-2 * v[0] * v[1] - v[1] ** 2, v[0] ** 2])
    return mass, coriolis + np.array([9.81 * 2.5 * np.cos(q[0]) + outer, outer])


@pytest.fixture
def describe(tmp_path):
    def describe(text=URDF, name="arm.urdf", **keys):
        (tmp_path / name).write_text(text)
        return Description(ModelFile(tmp_path / name, "robot.description"), **keys)

    return describe


@pytest.mark.parametrize(
    ("text", "name"), [(URDF, "arm.urdf"), (MJCF, "arm.xml"), (MJCF, "arm.MJCF")], ids=range(3)
)
def test_it_loads_without_its_meshes_and_gives_the_equations_of_motion(describe, text, name):
    arm, random = describe(text, name), np.random.default_rng(0)
    assert arm.names == ["shoulder", "elbow"]
    assert arm.torque_limits.tolist() == [[-60, 60], [-20, 20]]
    for q, v in random.uniform(-2, 2, (5, 2, 2)):
        for found, expected in zip(arm.dynamics(q, v), equations(q, v), strict=True):
            assert found == pytest.approx(expected, abs=1e-6)


def test_limits_order_armature_and_gravity(describe):
    arm = describe(joints=["elbow", "shoulder"], gravity=[0, 0, 0], armature=[0.1, 0.2])
    arm = Description.from_json(**arm.as_json())
    assert arm.position_limits.tolist() == [[-np.inf, np.inf], [-2, 2.5]]
    assert arm.speed_limits.tolist() == [[-np.inf, np.inf], [-3, 3]]
    mass, bias = arm.dynamics(np.array([0.3, 1.0]), np.zeros(2))
    expected = equations(np.array([1.0, 0.3]), np.zeros(2))[0][::-1, ::-1] + np.diag([0.1, 0.2])
    assert mass == pytest.approx(expected, abs=1e-6)
    assert not bias.any()


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        (URDF[:200], {}, "not well-formed XML"),
        (
            URDF.replace("<robot ", '<robot xmlns:x="http://ros.org/xacro" ').replace(
                '<link name="tip"/>', "<x:macro/>"
            ),
            {},
            "xacro",
        ),
        (URDF.replace('"continuous"', '"floating"'), {}, "free joint"),
        (URDF.replace('value="3"', 'value="heavy"'), {}, "arm.urdf"),
        (URDF.replace('ixy="1e-9"', 'ixy="nan"'), {}, "not finite"),
        (URDF, {"joints": ["sholder"]}, "no hinge or slide 'sholder'; did you mean shoulder"),
        (URDF, {"joints": ["finger"]}, "'finger' moves nothing that has an inertia"),
        (URDF, {"armature": -1}, "cannot be negative"),
        (
            MJCF.replace('<inertial pos="0.5', '<site pos="0.5').replace(
                ' mass="3" diaginertia="1e-9 1e-9 1e-9"', ""
            ),
            {},
            "needs its mesh",
        ),
    ],
    ids=range(9),
)
def test_bad_description_is_refused_by_its_cause(describe, text, keys, cause):
    with pytest.raises(InputError, match=cause):
        describe(text, "arm.xml" if "mujoco" in text else "arm.urdf", **keys)


@pytest.fixture
def stage(describe):
    def stage(**limits):
        arm, sizes = describe(), dict.fromkeys("ab", Size(2, 1))
        objectives = {
            name: Objective.of(
                name, Size(2, 1), **{"u_min": low, "u_max": high, "u_safe": "hold"} | limits
            )
            for name, (low, high) in zip(sizes, arm.torque_limits, strict=True)
        }
        group = Group(Network(sizes, []), objectives, Settings(period=PERIOD))
        return TorqueStage(InverseDynamics(arm, group))

    return stage


def test_saturated_shoulder_leaves_the_elbow_near_its_acceleration(stage):
    x, wanted = np.array([0.0, 0, 1, 0]), np.array([30.0, -10])
    mass, bias = equations(x[0::2], x[1::2])
    torques = stage()(x, wanted, np.zeros(2, bool), 0)
    assert torques.u[0] == 60
    assert torques.cut.all()
    assert mass @ torques.applied + bias == pytest.approx(torques.u)
    clipped = np.linalg.solve(mass, (mass @ wanted + bias).clip([-60, -20], [60, 20]) - bias)
    assert np.linalg.norm(torques.applied - wanted) < 0.5 * np.linalg.norm(clipped - wanted)


def test_torques_keep_their_limits_and_rates_whatever_comes_in(stage):
    own, random, last = stage(du_max=4, u_start=10), np.random.default_rng(0), 10
    for _ in range(300):
        x = random.choice(
            [0.3, -1.0, 2.0, 1e5, 1e300, np.nan], 4, p=[0.3, 0.3, 0.25, 0.05, 0.05, 0.05]
        )
        u = own(x, random.normal(0, 300, 2), random.random(2) < 0.3, 1).u
        assert (np.abs(u) <= [60, 20]).all()
        assert (np.abs(u - last) <= 4 + 1e-9).all()
        last = u


def test_number_is_the_safe_torque_and_a_log_is_cut_to_the_drives_strength(stage):
    own, x = stage(u_safe=3), np.array([0.0, 0, 1, 0])
    assert own(x, np.ones(2), np.array([False, True]), 0).u[1] == 3
    logged = own.dynamics.convert(np.array([x, x]), np.array([[500.0, 1], [60, 1]]))
    assert logged[0] == pytest.approx(logged[1])


@pytest.mark.parametrize(("inertia", "weight"), [(1, 1), (1 / 3, 0.7), (5, 1.3)])
def test_arm_with_no_plan_brakes_and_holds_its_pose_though_the_description_is_wrong(
    stage, inertia, weight
):
    own, q, v = stage(u_min=-900, u_max=900), np.array([0.2, 0.8]), np.array([1.0, -1.0])
    acting, path = own.start(np.column_stack([q, v]).ravel()).u, []
    for _ in range(1500):
        following = own(np.column_stack([q, v]).ravel(), np.zeros(2), np.ones(2, bool), 1).u
        mass, bias = equations(q, v)
        a = np.linalg.solve(inertia * mass, acting - weight * bias)
        q, v, acting = q + PERIOD * (v + PERIOD * a / 2), v + PERIOD * a, following
        path.append(q)
    assert np.abs(np.array(path) - [0.2, 0.8]).max() < 0.3
    assert q == pytest.approx([0.253, 0.747], abs=2e-3)
    assert own.at_rest() == pytest.approx(weight * equations(q, 0 * v)[1], rel=1e-2)
