"""Stray steps, clocks that go back, damaged messages, and learning that takes long."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from d3lmpc_core.identification.recording import split_by_subsystem
from d3lmpc_core.messages import Commands, Iterate, Notice, Share, Status
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.solvers.registry import SOLVERS
from support.command import wait_for
from support.links import Mesh, run_in_real_time, split
from support.plants import SATURATED, closed_loop, excite, group_of, recordings_of, swing

CHAIN = swing(4)
NAMES = CHAIN.network.names
DATA = recordings_of(CHAIN, samples=160)


def notices(controller, now=0.0):
    return [output.text for output in controller.poll(now) if isinstance(output, Notice)]


@pytest.mark.parametrize("rewind", [0.0, 100.0])
def test_states_that_stop_give_the_safe_input_as_soon_after_the_clock_has_gone_back(rewind):
    mesh, set_back = Mesh(CHAIN.network, DATA, [NAMES], realtime=True), [0.0]
    mesh.learn()
    mesh.controllers[0].plant_time.clock = lambda: 500 + mesh.now - set_back[0]
    run_in_real_time(mesh, CHAIN, 5)
    set_back[0] = rewind
    mesh.commands.clear()
    mesh.run(mesh.now + 3 * 0.2)
    assert [(c.step, c.status[0]) for _, c in mesh.commands] == [(6, 2), (7, 2), (8, Status.SAFE)]


def damaged_shares(genuine):
    payload, key = genuine.payload, next(iter(genuine.payload))
    yield genuine._replace(payload={})
    yield genuine._replace(payload={"junk": np.zeros(3)})
    yield genuine._replace(payload={k: v for k, v in payload.items() if k != key})
    yield genuine._replace(payload=payload | {key: payload[key].ravel()[:1]})
    yield genuine._replace(payload=payload | {key: payload[key] * np.nan})
    yield genuine._replace(stage=genuine.stage + 1)


def test_damaged_shares_of_every_stage_are_dropped_with_one_warning():
    clean, mesh = (Mesh(CHAIN.network, DATA, split(NAMES, 4), SATURATED) for _ in range(2))
    expected = closed_loop(CHAIN, clean, 3).u
    shares = [share for (sender, _), share in clean._latched.items() if sender == "s1"]
    assert len(shares) == 4
    for damaged in (own for share in shares for own in damaged_shares(share)):
        mesh.controllers[0].receive(damaged, 0.0)
    texts = [output.text for output in mesh.controllers[0]._outbox]
    assert ["ignoring a share of s1" in text for text in texts] == [True]
    assert np.array_equal(closed_loop(CHAIN, mesh, 3).u, expected)


def test_a_neighbour_with_another_horizon_is_named_and_not_learned_from():
    ours, theirs = (
        Controller(group_of(CHAIN.network, members=[name], horizon=horizon), DATA)
        for name, horizon in (("s0", 5), ("s1", 4))
    )
    (share,) = (output for output in theirs.poll(0.0) if isinstance(output, Share))
    ours.receive(share, 0.0)
    assert "other settings" in notices(ours)[0]
    assert "s1" in ours.waiting_for()


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("before", [0, 2])
@pytest.mark.parametrize("strayed", [["s1"], NAMES])
def test_lock_step_goes_on_after_a_stray_step(count, before, strayed):
    limits = {"du_max": 0.1}
    clean, mesh = (
        Mesh(CHAIN.network, DATA, split(NAMES, count), limits, tolerance=1e-8) for _ in range(2)
    )
    expected = closed_loop(CHAIN, clean, 5)
    mesh.learn()
    for step, x in enumerate(expected.x[:5]):
        if step == before:
            mesh.measure(10**9, -x, lambda name, values: values if name in strayed else None)
            mesh.run(mesh.now + 1)
        mesh.measure(step, x)
        mesh.run(mesh.now + 100, lambda step=step: len(mesh.answers(step)) == 4)
        u = [mesh.answers(step)[name][0][0] for name in NAMES]
        assert u == pytest.approx(expected.u[step], abs=1e-5)


def test_a_counter_near_2_to_the_60_changes_nothing():
    runs = []
    for start in (0, 2**60 - 3):
        steps, x, u = excite(CHAIN, samples=160)
        data = split_by_subsystem(CHAIN.network, steps + start + 3, x, u)
        mesh = Mesh(CHAIN.network, data, split(NAMES, 2), realtime=True, offset_free=True)
        mesh.learn()
        lose_one = lambda k, name, x, start=start: None if (k - start, name) == (6, "s1") else x  # noqa: E731
        runs.append(run_in_real_time(mesh, CHAIN, 12, spoil=lose_one, start=start)[0])
    assert np.array_equal(*runs)


def test_a_step_that_cannot_be_counted_on_from_is_ignored_with_one_warning():
    controller = Controller(group_of(CHAIN.network, members=["s0"], realtime=True), DATA)
    for _ in range(2):
        controller.measure("s0", 2**64 - 1, np.zeros(2), 0.0)
        controller.receive(Iterate("s1", 2**64 - 1, 0, False, False, np.zeros(0)), 0.0)
    outputs = controller.poll(0.0)
    assert sum(isinstance(output, Notice) for output in outputs) == 1
    assert not any(isinstance(output, Commands) for output in outputs)


def test_a_repeated_state_is_answered_within_the_limits_and_activation_of_now():
    mesh = Mesh(CHAIN.network, DATA, [NAMES], {"u_safe": 0.001})
    first, controller = mesh.step(CHAIN.x0), mesh.controllers[0]
    assert (first.u < -0.02).all()
    controller.change_objective("s1", u_min=-0.01)
    controller.active[2] = False
    mesh.measure(0, CHAIN.x0)
    mesh.run(mesh.now + 1)
    u, status = zip(*mesh.answers(0).values(), strict=True)
    assert np.concatenate(u).tolist() == [first.u[0], -0.01, 0.001, first.u[3]]
    assert status == (0, 0, Status.SAFE, 0)


@pytest.mark.parametrize(("limits", "held"), [({}, 0.0), ({"u_start": 0.25}, 0.25)])
def test_a_command_goes_out_every_period_however_long_a_piece_of_learning_takes(
    limits, held, monkeypatch
):
    go_on, prepare = threading.Event(), SOLVERS["fast"]

    def slowly(*arguments):
        go_on.wait(60)
        return (yield from prepare(*arguments))

    monkeypatch.setitem(SOLVERS, "fast", slowly)

    def answer(step):
        controller.measure_all(step, CHAIN.x0, 0.2 * step)
        return wait_for(
            lambda: [o for o in controller.poll(0.2 * step) if isinstance(o, Commands)], pause=int
        )[0]

    with ThreadPoolExecutor(1) as background:
        group = group_of(CHAIN.network, limits, realtime=True)
        controller = Controller(group, DATA, background=background)
        answers = [answer(step) for step in range(20)]
        assert [(a.step, a.u[0], a.status[0]) for a in answers] == [
            (k + 1, held, Status.SAFE) for k in range(20)
        ]
        controller.change_objective("s0", u_min=-0.01)
        go_on.set()
        wait_for(lambda: controller.poll(3.9) is None or controller.planner)
    planned = answer(20)
    assert not planned.status.any()
    assert planned.planned_u[:, 0].min() == pytest.approx(-0.01)
