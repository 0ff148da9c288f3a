"""One process relearns a chain of masses that has changed."""

import gc
import tracemalloc

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig, random_rig
from benchmarks.relearning_rigs import CHANGES, NOISE, POSITION, Run, changed, recover, relearning

from d3lmpc.offline import solvers
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.identification.dataset import Dataset, DatasetFiles
from d3lmpc_core.messages import Status
from d3lmpc_core.solvers.fast.iteration import FastSolver
from plant_sim.events import Event

RIG = chain_rig(5, noise=NOISE)
REVERSED = changed(RIG, CHANGES["reversed"](2))
SMALL = {"locality": 1, "horizon": 3}


def at_rest(rig=RIG, policy="relearn", probing=None, **keys):
    run = Run(rig, rig.learn(**relearning(policy, **probing or {}), **SMALL | keys))
    run.statuses(40)
    return run


def kinds(run):
    return [finding.kind for finding in run.findings if finding.kind != "saturated"]


@pytest.mark.parametrize(
    ("change", "realtime", "count", "steps"),
    [
        ("reversed", False, 15, 300),
        ("tripled", True, 15, 330),
        *(
            pytest.param(change, realtime, 20, 800, marks=pytest.mark.study)
            for change in CHANGES
            for realtime in (False, True)
        ),
    ],
)
def test_a_chain_recovers_and_those_far_away_never_notice(change, realtime, count, steps):
    result = recover(change, count, steps=steps, realtime=realtime)
    assert result.error < 0.02
    assert not result.statuses[-1].any()
    assert result.cost_ratio < 1.05
    assert not result.statuses[:, 13:].any()


def test_a_cut_link_is_learned_when_asked_for():
    run = at_rest(policy="warn")
    run.rig = changed(RIG, CHANGES["cut"](2))
    run.loop.controller.relearn("s2")
    statuses = run.statuses(200)
    assert kinds(run) == ["probing", "relearned"]
    assert (statuses[5] == Status.EXCITING).all()
    informed = Run(run.rig, run.rig.learn(**SMALL))
    informed.statuses(100)
    assert run.step_response_cost("s2") < 1.01 * informed.step_response_cost("s2")


@pytest.mark.parametrize("seed", range(3))
def test_networks_in_any_units_recover(seed):
    rig = random_rig(seed, noise=NOISE)
    run = at_rest(rig, realtime=bool(seed % 2), terminal="tail" if seed == 2 else "none")
    run.rig = changed(rig, CHANGES["reversed"](1))
    for _ in range(12):
        if "relearned" not in kinds(run):
            run.statuses(100)
    assert not run.statuses(60)[-1].any()
    assert np.abs(run.x[0::2] - POSITION).max() < 0.02


def test_without_offset_free_the_plans_stay_about_the_first_operating_point():
    """The probes lie far from zero, where the first data were centred."""
    run = at_rest(policy="warn", offset_free=False, position=2.0)
    run.rig = changed(RIG, Event(0, "gain", ["s2"], 0.7))
    run.loop.controller.relearn("s2")
    run.statuses(600)
    assert "relearned" in kinds(run)
    informed = Run(run.rig, run.rig.learn(offset_free=False, position=2.0, **SMALL))
    informed.statuses(100)
    assert run.x == pytest.approx(informed.x, abs=0.03)


def test_honest_loads_and_set_points_never_start_a_probe():
    run, random = at_rest(), np.random.default_rng(0)
    for _ in range(12):
        run.load = random.uniform(-0.5, 0.5, 5)
        run.loop.controller.change_objective("s2", setpoint=[random.uniform(-1, 1), 0])
        assert not run.statuses(30).any()
    assert not run.findings


def test_calls_of_one_step_come_in_the_order_of_the_network():
    run = at_rest(policy="warn")
    for name in reversed(RIG.network.names):
        run.loop.controller.relearn(name)
    run.statuses(3)
    assert [finding.subsystem for finding in run.findings] == list(RIG.network.names)


def test_an_unchanged_plant_keeps_its_responses(caplog):
    run = at_rest(policy="warn")
    solver = run.loop.controller.planner.solver
    run.loop.controller.relearn("s2")
    assert not run.statuses(520)[-1].any()
    assert kinds(run) == ["probing", "not relearned"]
    assert "no better than the old" in caplog.text
    assert run.loop.controller.planner.solver is solver


def test_a_dead_actuator_is_given_up_after_three_tries(caplog):
    run = at_rest()
    run.rig = changed(RIG, Event(0, "gain", ["s2"], 0.0))
    statuses = run.statuses(2100)
    assert kinds(run) == ["mismatch", *3 * ["probing", "not relearned"]]
    assert any("probes no more" in found.text for found in run.findings[-2:])
    assert (statuses[-200:, 2] == Status.MISMATCH).all()
    assert Status.EXCITING not in statuses[-200:]


def test_a_weak_actuator_goes_on_controlling_and_a_reversed_one_falls_back():
    means = {}
    for gain in (0.3, -1.0):
        run = at_rest()
        run.rig = changed(RIG, Event(0, "gain", ["s2"], gain))
        run.loop.controller.relearn("s2")
        run.statuses(40)
        answers = [run.step()[0] for _ in range(60)]
        assert {answer.status[2] for answer in answers} == {Status.MISMATCH}
        means[gain] = np.mean([(answer.x[4], answer.u[2]) for answer in answers], axis=0)
    assert means[0.3][0] == pytest.approx(POSITION, abs=0.02)
    assert means[-1.0][1] == pytest.approx(0.0, abs=0.05)


def test_plans_that_keep_swinging_give_way_to_the_fallback():
    run = at_rest(probing={"dither": 0.1})
    run.rig = changed(RIG, Event(0, "gain", ["s2"], 6.0))
    run.statuses(60)
    assert max(abs(run.step()[0].u[2]) for _ in range(40)) <= 0.1
    assert not run.statuses(150)[-1].any()


def test_the_dither_keeps_within_the_limits_of_inputs_rates_and_states():
    limits = {"u_min": -0.1, "u_max": 0.3, "du_max": 0.15, "x_max": [0.34, 9]}
    run = at_rest(policy="warn", limits=limits)
    run.loop.controller.relearn("s2")
    answers = [run.step()[0] for _ in range(120)]
    u, x = np.array([a.u for a in answers]), np.array([a.x for a in answers])
    assert u.std(axis=0).min() > 0.03
    assert -0.1 <= u.min() <= u.max() <= 0.3
    assert np.abs(np.diff(u, axis=0)).max() <= 0.15 + 1e-12
    assert x[:, 0::2].max() < 0.34 + 5 * NOISE


def test_leaving_the_abort_limits_ends_the_probing_for_good(caplog):
    run = at_rest(probing={"abort_max": [1.0, 9]})
    run.rig = REVERSED
    assert Status.EXCITING in run.statuses(40)[-1]
    run.x[0] = 1.5
    assert run.step()[0].status[0] != Status.EXCITING
    assert Status.EXCITING not in run.statuses(400)[3:]
    assert "probing stopped: s0.x0 reached 1.5" in caplog.text
    assert any("probes no more: s0 left its abort limits" in own.text for own in run.findings)


def test_nothing_is_excited_without_a_dither():
    with pytest.raises(InputError, match=r"s2 cannot relearn: it has no data\.dither"):
        RIG.learn(**SMALL).controller.relearn("s2")


def test_a_restart_resumes_with_the_new_data_and_the_earlier_are_kept(tmp_path):
    def start(rig, recordings=None, **keys):
        group = RIG.group(**relearning(), **SMALL | keys)
        files = DatasetFiles(group, tmp_path, tmp_path)
        return Run(rig, solvers.from_data(group, recordings or RIG.recordings(), files=files))

    run = start(REVERSED)
    run.statuses(200)
    first = (tmp_path / "s2.g1.npz").read_bytes()
    assert not start(REVERSED).statuses(40).any()
    run.rig = RIG
    run.statuses(200)
    assert kinds(run).count("relearned") == 2
    assert (tmp_path / "s2.g1.npz").read_bytes() == first
    assert not start(RIG).statuses(40).any()

    # Files that were made beside another log say nothing of this one.
    other = changed(chain_rig(5, noise=NOISE, seed=1), CHANGES["reversed"](2))
    assert not start(REVERSED, other.recordings()).statuses(40).any()
    (tmp_path / "s2.g2.npz").write_bytes(first[:999])
    with pytest.raises(DataError, match=r"s2\.g2\.npz is not readable.*move it"):
        start(RIG)


def test_data_that_cannot_be_saved_still_serve(tmp_path, caplog):
    (tmp_path / "file").touch()
    group = RIG.group(**relearning(), **SMALL)
    files = DatasetFiles(group, None, tmp_path / "file")
    run = Run(REVERSED, solvers.from_data(group, RIG.recordings(), files=files))
    assert not run.statuses(200)[-1].any()
    assert "the new data are not saved" in caplog.text


def flipping(times):
    """Pauses after each time that an actuator has been reversed and learned again."""
    rig = chain_rig(3, noise=NOISE)
    run = at_rest(rig)
    for time in range(times):
        run.rig = rig if time % 2 else changed(rig, CHANGES["reversed"](1))
        run.statuses(360)
        assert kinds(run) == ["mismatch", "probing", "relearned"]
        run.findings.clear()
        gc.collect()
        yield


def test_earlier_solvers_and_datasets_are_let_go():
    alive = [
        sum(type(own) in (Dataset, FastSolver) for own in gc.get_objects()) for _ in flipping(3)
    ]
    assert alive[0] == alive[-1] >= 4


@pytest.mark.study
def test_memory_does_not_grow_with_each_time(caplog):
    caplog.set_level("ERROR", "d3lmpc")
    tracemalloc.start()
    try:
        used = [tracemalloc.get_traced_memory()[0] for _ in flipping(40)]
    finally:
        tracemalloc.stop()
    # Each time brings three datasets of 12 kB.
    assert used[-1] - used[19] < 20 * 1000
