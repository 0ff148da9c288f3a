"""Repeats and patience follow the links, and short periods outlast a stall."""

import numpy as np
import pytest

from d3lmpc_core.messages import Status
from support.links import Faults, Mesh, run_in_real_time, split
from support.plants import SATURATED, recordings_of, swing

CHAIN = swing(6)
DATA = recordings_of(CHAIN, samples=160)
STEPS = 12


def learned(count, **options):
    shares = split(CHAIN.network.names, count)
    mesh = Mesh(CHAIN.network, DATA, shares, SATURATED, realtime=True, locality=1, **options)
    mesh.learn()
    return mesh


def link(seconds, loss=0.0):
    return Faults(loss=loss, latency=0.75 * seconds, delay=0.5 * seconds)


def cost_and_statuses(mesh, **options):
    x, answered = run_in_real_time(mesh, CHAIN, STEPS, **options)
    return (x**2).sum(), np.array([[status for _, status in step.values()] for step in answered])


@pytest.fixture(scope="module")
def best_cost():
    return cost_and_statuses(learned(1))[0]


@pytest.mark.parametrize("seconds", [0.001, 0.005, 0.02])
def test_a_slow_link_is_not_flooded(seconds, best_cost):
    mesh = learned(6, faults=link(seconds))
    cost, statuses = cost_and_statuses(mesh)
    sent = [iterate[:4] for iterate in mesh.iterates if iterate.step > 0]
    assert len(sent) < 1.1 * len(set(sent))
    assert statuses.max() <= Status.TRUNCATED
    assert cost < 1.02 * best_cost


@pytest.mark.parametrize(("seconds", "loss"), [(2e-4, 0.1), (2e-4, 0.3), (0.005, 0.3), (0.02, 0.1)])
def test_a_lossy_link_gets_its_repeats(seconds, loss, best_cost):
    cost, statuses = cost_and_statuses(learned(6, faults=link(seconds, loss)))
    assert (statuses == Status.DEGRADED).mean() < 0.03
    assert cost < 1.02 * best_cost


def test_commands_leave_time_for_a_plant_as_far_away_as_the_partners():
    mesh = learned(6, faults=link(0.03), tolerance=1e-12)
    cost_and_statuses(mesh)
    slowest_trip = 2 * 1.25 * 0.03
    assert max(c.seconds for _, c in mesh.commands if c.step > 1) + slowest_trip < 0.2


def test_partners_that_take_over_a_quarter_of_a_period_are_waited_for():
    statuses = cost_and_statuses(learned(6, faults=link(0.06)))[1]
    assert (statuses[2:] == Status.TRUNCATED).all()


def test_a_dead_partner_beyond_a_slow_link_is_left_out():
    mesh = learned(6, faults=link(0.04))
    run_in_real_time(mesh, CHAIN, 6, before_step=lambda step: step == 4 and mesh.kill(0))
    assert mesh.controllers[1].planner.rounds.silent == {"s0"}


def test_repeats_follow_a_link_that_slows_down():
    mesh = learned(6, faults=link(0.001))
    run_in_real_time(mesh, CHAIN, 3)
    mesh.faults = link(0.02)
    run_in_real_time(mesh, CHAIN, STEPS, start=3)
    sent = [iterate[:4] for iterate in mesh.iterates if iterate.step > 8]
    assert 0 < len(sent) < 1.5 * len(set(sent))


def test_at_a_short_period_states_may_come_four_milliseconds_apart():
    mesh = learned(1, period=0.01)
    for late in (False, True):
        mesh.measure(0, CHAIN.x0, lambda name, x, late=late: x if (name == "s5") == late else None)
        mesh.run(mesh.now + 0.004)
    assert {status for _, status in mesh.answers(1).values()} == {Status.OPTIMAL}
