"""The loop monitors come on harm whatever its cause, and a load earns at most a warning."""

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig
from benchmarks.relearning_rigs import relearning

from d3lmpc import NetworkController, Status
from d3lmpc_core.estimation.validation import SensorValidator
from d3lmpc_core.supervision.supervisor import Supervisor

A, B = np.array([[1, 0.2], [-0.12, 0.7]]), np.array([0, 0.6])
# A unit and a zero for the readings, and the same for the input.
SCALES = [(1, 0, 1, 0), (1e-3, 20, 400, 50)]
in_any_units = pytest.mark.parametrize("scales", SCALES)


class Mass:
    """On a spring, logged within ±0.5, and sent to 0.4 with inputs within ±1."""

    def __init__(self, scales=SCALES[0], aim=0.4, most=1.0, noise=0.002, **keys):
        self._scales, self._random, self._noise = scales, np.random.default_rng(0), noise
        u, x = self._random.uniform(-0.5, 0.5, 600), np.zeros((601, 2))
        for k in range(600):
            x[k + 1] = A @ x[k] + B * u[k]
        unit, zero, u_unit, u_zero = scales
        keys = {
            "q": np.array([10, 1]) / unit**2,
            "r": keys.pop("r", 1) / u_unit**2,
            "setpoint": [zero + unit * aim, 0],
            "u_min": u_zero - u_unit * most,
            "u_max": u_zero + u_unit * most,
            "u_safe": u_zero,
            "on_mismatch": "warn",
        } | keys
        log = self._read(x), u_zero + u_unit * u[:, None]
        self.controller = NetworkController(*log, [], [2], [1], **keys)

    def _read(self, x):
        unit, zero, *_ = self._scales
        return (x + self._noise * self._random.standard_normal(x.shape)) * unit + [zero, 0]

    def run(self, steps, force=lambda k, x, u: u, start=0.0):
        self.x, self.status, self.findings = [np.array([start, 0.0])], [], []
        for k in range(steps):
            u = self.controller.step(self._read(self.x[-1]))[0]
            self.status += self.controller.status
            self.findings += self.controller.findings
            u = (u - self._scales[3]) / self._scales[2]
            self.x.append(A @ self.x[-1] + B * force(k, self.x[-1], u))
        return self

    def steps_of(self, kind):
        return [found.step for found in self.findings if found.kind == kind]


@in_any_units
@pytest.mark.parametrize(
    ("kind", "force"),
    [
        ("diverging", lambda k, x, u: u + 3 * x[0] * (k >= 60)),
        ("oscillating", lambda k, x, u: u + 1.45 * x[1] * (k >= 60) + 0.05 * (k == 60)),
    ],
)
def test_a_plant_that_turns_unstable_is_a_mismatch(scales, kind, force):
    run = Mass(scales, most=1 if kind == "diverging" else 20).run(200, force)
    harm = np.argmax(np.abs(np.array(run.x)[60:, 0] - 0.4) > 0.4) + 60
    assert 60 < run.steps_of(kind)[0] <= harm + 50
    assert Status.MISMATCH not in run.status[:60]
    assert run.status[-1] == Status.MISMATCH


@in_any_units
def test_a_load_that_is_too_heavy_is_a_warning(scales):
    run = Mass(scales).run(300, lambda k, x, u: u - 1.3 * (k >= 50))
    assert 50 < run.steps_of("saturated")[0] <= 100
    assert {found.kind for found in run.findings} <= {"saturated", "outside the data"}
    assert set(run.status) == {Status.OPTIMAL}


@in_any_units
def test_swings_as_irregular_as_noise_are_found_once_the_state_strays(scales):
    kicks = np.random.default_rng(1).standard_normal(150)
    mild, wild = (
        Mass(scales).run(150, lambda k, x, u, size=size: u + size * kicks[k] * (k >= 50))
        for size in (0.5, 4)
    )
    assert not mild.findings
    (found,) = (own for own in wild.findings if own.kind == "oscillating")
    assert 50 < found.step <= 100
    assert "keeps swinging" in found.text


def test_a_long_way_at_the_limit_is_no_finding():
    u = np.random.default_rng(0).uniform(-1, 1, (200, 1))
    tank = NetworkController(
        0.01 * u.cumsum(axis=0) - 0.01 * u, u, [], [1], [1], r=1e-4, u_min=-1, u_max=1, setpoint=0.1
    )
    level = -2.0
    for _ in range(150):
        (u,) = tank.step([level])
        level += 0.01 * u
        assert u == 1
        assert not {found.kind for found in tank.findings} - {"outside the data"}


@in_any_units
@pytest.mark.parametrize("size", [0.1, 0.9])
@pytest.mark.parametrize("period", [5, 8, 15, 40])
def test_a_periodic_load_is_no_mismatch(scales, size, period):
    run = Mass(scales, on_mismatch="fallback")
    run.run(300, lambda k, x, u: u - size * np.sin(2 * np.pi * k / period))
    assert set(run.status) == {Status.OPTIMAL}
    assert {found.kind for found in run.findings} == ({"oscillating"} if size > 0.5 else set())


@in_any_units
def test_a_task_outside_the_data_is_a_warning_and_a_start_there_is_not(scales):
    run = Mass(scales, aim=9, most=5).run(60)
    assert [found.kind for found in run.findings] == ["outside the data"]
    assert set(run.status) == {Status.OPTIMAL}
    assert not Mass(scales, most=50).run(60, start=60).findings


def test_without_a_policy_there_are_findings_and_nothing_else(caplog):
    run = Mass(on_mismatch=None).run(100, lambda k, x, u: u + 3 * x[0])
    assert run.steps_of("diverging")
    assert set(run.status) == {Status.OPTIMAL}
    assert not caplog.messages


@in_any_units
@pytest.mark.parametrize(("since", "kind"), [(100, "mismatch"), (0, "saturated")])
def test_a_reversed_actuator_at_its_limit_is_found(scales, since, kind):
    run = Mass(scales, most=0.5).run(200, lambda k, x, u: -u if k >= since else u)
    assert since < run.steps_of(kind)[0] <= since + 50


def test_a_needless_fallback_ends():
    run = Mass(on_mismatch="fallback").run(320, lambda k, x, u: -u if k < 20 else u)
    ((alarm,), (retry,)) = run.steps_of("mismatch"), run.steps_of("retrying")
    assert set(run.status[alarm:retry]) == {Status.MISMATCH}
    assert set(run.status[retry:]) == {Status.OPTIMAL}
    assert run.x[-1][0] == pytest.approx(0.4, abs=0.02)


@pytest.mark.parametrize("most", [0.5, 3])
def test_a_fault_that_stays_is_tried_ever_less_often(most):
    run = Mass(most=most, on_mismatch="fallback").run(1800, lambda k, x, u: -u if k >= 100 else u)
    pauses = np.diff([100, *run.steps_of("retrying")])
    assert pauses == pytest.approx([200, 400, 800], abs=60)
    assert np.mean(np.array(run.status[100:]) == Status.MISMATCH) > 0.9


STEPS = np.arange(250)
SWING = np.sin(STEPS / 2)


def rejected_at(planned, after=0, on_trial=True):
    """The steps at which s0's model is rejected, if its plans go so. The others plan nothing."""
    rig = chain_rig(3)
    planner = rig.learn(**relearning(dither=0.05)).controller.planner
    group, models = rig.group(**relearning(dither=0.05)), planner.model.one_step
    supervisor = Supervisor(group, models, SensorValidator(group, models))
    supervisor.switch(models, {"s0": 0} if on_trial else {})
    rejected, everyone = [np.zeros(3, bool)], np.ones(3, bool)
    for step, u in enumerate([*np.zeros(after), *planned]):
        supervisor.before_plan(step, [], ["s0"])
        supervisor.after_plan(step, everyone, np.zeros((5, 6)), np.array([u, 0.0, 0.0]))
        rejected.append(supervisor.rejected.copy())
    assert not np.array(rejected)[:, 1:].any()
    return np.flatnonzero(np.diff(np.array(rejected)[:, 0])).tolist()


@pytest.mark.parametrize("growth", [1.02, 1.1])
def test_swings_that_grow_disprove_new_responses_once(growth):
    (step,) = rejected_at(np.clip(0.05 * growth**STEPS * SWING, -2, 2))
    assert step < 130


@pytest.mark.parametrize(
    "planned",
    [
        SWING,
        0.98**STEPS * SWING,
        0.0004 * STEPS * SWING,
        0.1 * (STEPS // 30 + 1) * (-1) ** (STEPS // 30),
        np.random.default_rng(0).normal(0, 0.04, 250),
        np.random.default_rng(0).normal(0, 1, 250),
    ],
    ids=["a periodic load", "ringing", "within the dither", "rare load steps", "noise", "loud"],
)
def test_honest_movements_do_not(planned):
    assert rejected_at(planned) == []


def test_responses_that_have_served_for_long_are_not_blamed():
    growing = 0.05 * 1.02**STEPS * SWING
    assert rejected_at(growing, after=500) == rejected_at(growing, on_trial=False) == []
