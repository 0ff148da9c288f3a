import math

import numpy as np
import pytest
from scipy.interpolate import BPoly

from d3lmpc_core.errors import InputError
from d3lmpc_core.robot.follower import Ending, Follower, Tolerance
from d3lmpc_core.robot.trajectory import Point, Trajectory

JOINTS, PERIOD = ["a", "b"], 0.02
REST = [0.0, 0.0]


@pytest.mark.parametrize("derivatives", [1, 2, 3])
def test_points_are_joined_by_hermite_splines_and_matched_by_name(derivatives):
    random = np.random.default_rng(derivatives)
    times, values = random.uniform(0.1, 1, 6).cumsum(), random.normal(size=(6, derivatives, 2))
    values[-1, 1:2] = 0.0
    points = [Point(t, *own[:, ::-1]) for t, own in zip(times, values, strict=True)]
    when = random.uniform(times[0], times[-1], 200)
    found = Trajectory.of(JOINTS, JOINTS[::-1], points).at(when)
    for order in range(3):
        expected = BPoly.from_derivatives(times, values)(when, order)
        assert found[:, order] == pytest.approx(expected, abs=1e-8)


def test_segment_takes_the_degree_of_its_poorer_end_and_the_end_is_held():
    points = [Point(0, REST, [5, 5]), Point(1, [1, 2]), Point(2, [1, 2], REST, REST)]
    found = Trajectory.of(JOINTS, JOINTS, points).at(np.array([0.25, 9.0]))
    assert found.tolist() == [[[0.25, 0.5], [1, 2], REST], [[1, 2], REST, REST]]


@pytest.mark.parametrize(
    ("names", "points", "reason"),
    [
        ([], [Point(1, [])], "lacks a, b"),
        (["a"], [Point(1, [0])], "lacks b"),
        (["a", "c"], [Point(1, REST)], "no joint 'c'"),
        (["a", "b", "a"], [Point(1, [0, 0, 0])], "twice"),
        (JOINTS, [], "no points"),
        (JOINTS, [Point(1, [], REST)], "positions of point 0 are 0 numbers for 2 joints"),
        (JOINTS, [Point(1, REST, [0])], "velocities of point 0 are 1 numbers"),
        (JOINTS, [Point(1, REST), Point(2, [0, math.nan])], "positions of point 1 are not finite"),
        (JOINTS, [Point(1, REST, REST, [1e300, 0])], "accelerations of point 0 are not finite"),
        (JOINTS, [Point(1, REST), Point(1, REST)], "must rise"),
        (JOINTS, [Point(-1, REST)], "negative"),
        (JOINTS, [Point(1, REST, [0, 0.1])], "ends with 'b' at a speed of 0.1"),
        (JOINTS, [Point(1, REST, effort=[1, 0])], "effort"),
        (JOINTS, [Point(1, [0, 4])], r"takes 'b' to 4, outside its limits \[-3.5, 3.5\]"),
    ],
)
def test_malformed_trajectory_is_refused_with_the_reason_and_the_old_one_goes_on(
    names, points, reason
):
    arm = Arm()
    goal = arm.start([Point(1, [1, 1], REST)])
    with pytest.raises(InputError, match=reason):
        arm.follower.prepare(names, points)
    arm.run(60)
    assert goal.ending is Ending.REACHED


class Arm:
    """Its joints are just where their references say, plus an `error`."""

    def __init__(self, position=REST, wrapping=(False, False)):
        self.follower = Follower(JOINTS, np.array([[-3.5, 3.5]] * 2), wrapping, PERIOD, 7)
        self.step, self.state, self.error = 100, np.array([position, REST]), np.zeros((2, 1))
        self.references, self.ahead = {}, []
        self.run(1)

    def start(self, *given, **keys):
        self.follower.start(goal := self.follower.prepare(JOINTS, *given, **keys))
        self._hear()
        return goal

    def run(self, steps, controlled=True):
        path = []
        for _ in range(steps):
            self.step += 1
            if controlled and self.step in self.references:
                self.state = self.references[self.step]
            self.follower.observe(self.step, *(self.state + self.error), controlled)
            self._hear()
            path.append(self.state)
            self.ahead.append(max(self.references, default=0) - self.step)
        return np.array(path)

    def _hear(self):
        if due := self.follower.references():
            kept = {step: own for step, own in self.references.items() if step < due[0]}
            self.references = kept | dict(enumerate(due[1][:, :2], due[0]))


def test_it_starts_from_where_the_joints_are_and_always_sees_a_plan_ahead():
    arm = Arm([1.0, -1.0])
    goal = arm.start([Point(4, [2, 1], REST)])
    path = arm.run(201)
    phase = np.arange(201)[:, None] / 200
    assert path[:, 0] == pytest.approx([1, -1] + (3 * phase**2 - 2 * phase**3) * [1, 2])
    assert min(arm.ahead[1:180]) >= 14
    arm.run(1)
    assert goal.ending is Ending.REACHED
    assert arm.follower.references() is None


def test_stamp_sets_the_start():
    arm = Arm()
    arm.start([Point(0, REST), Point(1, [1, 1])], starts_in=0.5)
    assert arm.run(50)[[23, 49], 0, 0] == pytest.approx([0, 0.5])
    with pytest.raises(InputError, match="ended 2 s ago"):
        arm.start([Point(1, REST)], starts_in=-3)


def test_new_trajectory_replaces_the_old_one_with_no_jump():
    arm = Arm()
    old = arm.start([Point(2, [2, 2], REST, REST)])
    before = arm.run(50)
    new = arm.start([Point(1, REST, REST, REST)])
    path = np.concatenate([before, arm.run(120)])
    assert (old.ending, new.ending) == (Ending.REPLACED, Ending.REACHED)
    assert np.abs(np.diff(path[:, 0, 0]) / PERIOD - path[:-1, 1, 0]).max() < 0.2
    assert np.abs(np.diff(path[:, 1, 0])).max() < 0.4
    assert path[-1].tolist() == [REST, REST]


def test_wrapping_joint_goes_the_short_way():
    arm = Arm([3.0, 3.0], wrapping=(True, False))
    arm.start([Point(1, [-3, -3])])
    assert arm.run(10)[-1, 1] == pytest.approx([2 * np.pi - 6, -6])


def test_cancelled_trajectory_slows_to_rest():
    arm = Arm()
    goal = arm.start([Point(2, [2, 2])])
    at = arm.run(50)[-1]
    arm.follower.cancel(goal)
    arm._hear()
    path = arm.run(100)
    assert goal.ending is Ending.CANCELLED
    assert path[-1] == pytest.approx(np.array([at[0] + 0.1, REST]))
    assert (np.diff(path[:, 0], axis=0) >= 0).all()


@pytest.mark.parametrize(
    ("keys", "ending"),
    [
        ({}, Ending.REACHED),
        ({"path_tolerance": [Tolerance("b", 0.06, 0)]}, Ending.REACHED),
        ({"path_tolerance": [Tolerance("b", 0.04, 0)]}, Ending.OFF_THE_PATH),
        ({"path_tolerance": [Tolerance("b", -1, -1)]}, Ending.REACHED),
        ({"goal_tolerance": [Tolerance("a", 0.06, 0)], "time_tolerance": 0.5}, Ending.REACHED),
        ({"goal_tolerance": [Tolerance("a", 0.04, 0)], "time_tolerance": 0.5}, Ending.OFF_THE_GOAL),
        ({"goal_tolerance": [Tolerance("a", 0.04, 0)]}, None),
    ],
)
def test_tolerances_end_a_goal_only_when_they_are_passed(keys, ending):
    arm = Arm()
    goal = arm.start([Point(1, [1, 1], REST)], **keys)
    arm.error[0] = 0.05
    arm.run(100)
    assert goal.ending is ending
    assert ("is off by 0.05" in goal.reason) == (ending not in (Ending.REACHED, None))


def test_goal_is_not_reached_while_a_joint_moves():
    arm = Arm()
    goal = arm.start([Point(1, [1, 1], REST)])
    arm.error[1] = 0.02
    arm.run(100)
    assert goal.ending is None


@pytest.mark.parametrize("tolerance", [Tolerance("c", 1, 1), Tolerance("a", -2, math.nan)])
def test_bad_tolerance_is_refused(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        Arm().start([Point(1, REST)], path_tolerance=[tolerance])


def test_trajectory_outlasts_late_commands_but_not_a_lost_controller():
    arm = Arm()
    goal = arm.start([Point(4, [2, 2])])
    arm.run(20)
    arm.run(5, controlled=False)
    stopped = arm.run(20)[-1, 0]
    assert goal.ending is None
    arm.run(100, controlled=False)
    assert goal.ending is Ending.UNCONTROLLED
    with pytest.raises(InputError, match="not under control"):
        arm.start([Point(1, REST)])
    arm.run(1)
    # Its controller may have heard nothing so far.
    arm.references = {}
    assert (arm.run(50)[:, 0] == stopped).all()
    assert all((own[0] == stopped).all() for own in arm.references.values())
    assert len(arm.references) > 20
