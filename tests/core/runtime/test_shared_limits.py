"""Limits on sums of inputs, which must bind the commands whatever becomes of the plans."""

import contextlib

import numpy as np
import pytest

from d3lmpc import InputError, NetworkController, Status
from d3lmpc_core.identification.recording import split_by_subsystem
from support.links import Faults, Mesh, split
from support.rigs import problem_of

PERIOD, ROUNDING = 0.2, 1e-9


def tanks_log(count, seed=0):
    u = np.random.default_rng(seed).uniform(-1, 1, (200, count))
    x = np.zeros((200, count))
    for k in range(199):
        x[k + 1] = 0.9 * x[k] + 0.2 * u[k]
    return x, u


def tanks(count=2, most=1.5, **keys):
    """Each would take a flow of 1 or more, from one pump."""
    limit = {"terms": {f"s{i}.u0": 1 for i in range(count)}, "max": most}
    keys = {"setpoint": 3, "q": 100, "u_min": -2, "u_max": 2, "couplings": [limit]} | keys
    edges = [(0, i) for i in range(1, count)]
    return NetworkController(*tanks_log(count), edges, [1] * count, [1] * count, **keys)


def flows(controller, steps, count=2, spoil=lambda _, x: x):
    x, commands, statuses = np.zeros(count), [], []
    for step in range(steps):
        commands.append(controller.step(spoil(step, x.copy())))
        statuses.append(controller.status)
        x = 0.9 * x + 0.2 * commands[-1]
    return np.array(commands), np.array(statuses)


@pytest.mark.parametrize("iterations", [2, 3, 5, 5000])
@pytest.mark.parametrize("delay", [0, 1])
def test_it_holds_however_few_the_iterations(iterations, delay):
    u, status = flows(tanks(max_iterations=iterations, delay=delay, du_max=0.5), 30)
    assert u.sum(axis=1).max() == pytest.approx(1.5, abs=ROUNDING)
    assert np.abs(np.diff(u, axis=0)).max() <= 0.5 + ROUNDING
    assert iterations < 5000 or (status == Status.OPTIMAL).all()


def test_a_member_without_a_reading_counts_with_what_it_may_still_apply():
    u, status = flows(tanks(), 40, spoil=lambda k, x: x * [1, np.nan if 10 <= k < 30 else 1])
    assert status[20].tolist() == [Status.DEGRADED, Status.SAFE]
    assert u[20, 1] == 0
    assert u[13:30, 0] == pytest.approx(1.5 - u[9:12, 1].max(), abs=1e-3)
    assert u[-1].sum() == pytest.approx(1.5, abs=1e-3)


def test_the_limit_outranks_a_rate_where_a_member_drops_to_its_safe_input():
    own = {1: {"setpoint": -3}}
    controller = tanks(most=0.2, du_max=0.1, subsystems=own)
    u, _ = flows(controller, 40, spoil=lambda k, x: x * [1, np.nan if k >= 30 else 1])
    assert u[29, 0] > 1
    assert u.sum(axis=1).max() <= 0.2 + ROUNDING


def test_limits_that_overlap_all_hold_with_the_polytopes():
    count = 8
    chain = [{"each_edge": "u0", "min": -0.1, "max": 0.1}]
    own = {i: {"setpoint": 3 * (-1) ** i, "u_polytope": [[1, 0.05]]} for i in range(0, count, 3)}
    edges = [(i, i + 1) for i in range(count - 1)]
    keys = {"q": 100, "setpoint": 2, "max_iterations": 2, "couplings": chain, "subsystems": own}
    controller = NetworkController(*tanks_log(count), edges, [1] * count, [1] * count, **keys)
    u, _ = flows(controller, 10, count)
    assert np.abs(np.diff(u)).max() == pytest.approx(0.1, abs=0.02)
    assert np.abs(np.diff(u)).max() <= 0.1 + ROUNDING
    assert u[:, ::3].max() <= 0.05 + ROUNDING


def test_safe_inputs_that_break_it_are_named_at_the_start(caplog):
    tanks(u_safe=0.7)
    assert not caplog.messages
    tanks(u_safe=0.8)
    assert "the safe inputs break the limit on s0.u0 + s1.u0, with a sum of 1.6" in caplog.text


def test_a_band_on_a_difference_is_said_to_bind_only_the_plans_in_real_time(caplog):
    band = [{"each_edge": "u0", "min": -1, "max": 1}]
    problem_of(topology={"n": 3}, couplings=band)
    problem_of(topology={"n": 3}, couplings=[{"each_edge": "u0", "max": 1}], clock="realtime")
    assert not caplog.messages
    problem_of(topology={"n": 3}, couplings=band, clock="realtime")
    assert "bind the plans but not every command" in caplog.text


class Site:
    """Tanks on a star, with seeded limits, goals and faults."""

    def __init__(self, seed, clock, folder):
        self.random = random = np.random.default_rng(seed)
        self.count = count = int(random.integers(3, 6))
        self.names = names = [f"s{i}" for i in range(count)]
        self.factors = random.uniform(0.5, 1.5, (2, count)) * (random.random((2, count)) < 0.7)
        self.factors[0, 1:], self.factors[1, -2:] = 1.0, [0.7, random.choice([-1.0, 1.0])]
        self.low, self.high = np.array([-1.0, -np.inf]), np.array([1.5, 0.8])
        couplings = [
            {
                "terms": {f"{i}.u0": own for i, own in zip(names, row, strict=True) if own},
                "max": high,
            }
            for row, high in zip(self.factors.tolist(), self.high.tolist(), strict=True)
        ]
        couplings[0]["min"] = -1.0
        self.safe, self.relearns = 0.05 * (seed % 2), seed % 4 == 0
        self.problem = problem_of(
            topology={"kind": "none", "n": count, "edges": [("s0", i) for i in names[1:]]},
            plant={"kind": "external", "states": 1},
            clock=clock,
            controller={"locality": 1, "max_iterations": int(random.choice([2, 5, 100]))},
            cost={"q": 100},
            limits={
                "u_min": -2,
                "u_max": 2,
                "u_safe": self.safe,
                "du_max": [None, 0.6][seed % 3 == 0],
            },
            data={"dither": 1.0} if self.relearns else {},
            couplings=couplings,
            subsystems={names[-1]: {"optional": seed % 5 == 0}},
        )
        log = split_by_subsystem(self.problem.network, np.arange(200), *tanks_log(count, seed))
        shares = split(names, int(random.integers(2, count + 1)))
        self.mesh = Mesh(
            self.problem.network, log, shares, seed=seed, group=self.problem.group, folder=folder
        )
        self.mesh.learn()
        self.x = np.zeros(count)

    def change_goals(self):
        for controller in filter(None, self.mesh.controllers):
            for name in controller.group.members:
                if self.random.random() < 0.15:
                    controller.change_objective(name, setpoint=self.random.uniform(-3, 4))
                if self.relearns and self.random.random() < 0.03:
                    with contextlib.suppress(InputError):
                        controller.relearn(name)

    def advance(self, u):
        """Returns the largest share of a limit that is in use."""
        self.x, sums = 0.9 * self.x + 0.2 * u, self.factors @ u
        return max((sums / self.high).max(), (sums / self.low).max())


def use_in_real_time(seed, folder, steps=50):
    """An actuator holds a command for one more step, or on some seeds while its process is dead."""
    site = Site(seed, "realtime", folder)
    mesh, random, used = site.mesh, site.random, []
    loss, delay = random.choice([0, 0.1, 0.4]), random.choice([0, 0.02, 0.5])
    mesh.faults = Faults(loss=loss, duplication=0.1, delay=delay)
    u, ages = np.full(site.count, site.safe), np.zeros(site.count)
    for step in range(steps):
        site.change_goals()
        for number, controller in enumerate(mesh.controllers):
            if random.random() < (0.02 if controller else 0.2):
                (mesh.kill if controller else mesh.restart)(number)
        mesh.measure(step, site.x, lambda _, x: None if random.random() < loss / 4 else x)
        mesh.run(mesh.now + PERIOD)
        used.append(site.advance(u))
        alive = {i for own in filter(None, mesh.controllers) for i in own.group.members}
        answers = mesh.answers(step + 1)
        for k, name in enumerate(site.names):
            ages[k] += 1
            if name in answers and random.random() >= loss / 2:
                u[k], ages[k] = answers[name][0][0], 0
            elif ages[k] > 1 and (name in alive or seed % 2 or seed % 5 == 0):
                u[k] = site.safe
        mesh.commands.clear()
    return np.array(used)


@pytest.mark.parametrize(
    "seeds",
    [
        range(12),
        *(pytest.param(range(k, k + 50), marks=pytest.mark.study) for k in range(0, 500, 50)),
    ],
    ids=str,
)
def test_no_commands_in_force_break_it_through_loss_kills_and_truncation(seeds, tmp_path):
    used = np.array([use_in_real_time(seed, tmp_path / str(seed)) for seed in seeds])
    assert used.max() <= 1 + ROUNDING
    assert (used.max(axis=1) > 0.99).mean() > 0.5, "the limits were hardly tried"


@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(100), marks=pytest.mark.study)], ids=str
)
def test_in_lockstep_no_commands_break_it_over_lossy_links(seeds, tmp_path):
    used = []
    for seed in seeds:
        site = Site(seed, "lockstep", tmp_path / str(seed))
        site.mesh.faults = Faults(loss=0.2, duplication=0.1, delay=0.05)
        for _ in range(12):
            site.change_goals()
            readings = np.where(site.random.random(site.count) < 0.1, np.nan, site.x)
            used.append(site.advance(site.mesh.step(readings).u))
    assert 0.99 < max(used) <= 1 + ROUNDING


def pumped(optional=False, reported=None):
    """Three processes in real time, and the flows of the steps that it is asked for."""
    problem = problem_of(
        topology={"kind": "none", "n": 3, "edges": [("s0", "s1"), ("s0", "s2")]},
        plant={"kind": "external", "states": 1},
        clock="realtime",
        setpoint=3,
        cost={"q": 100},
        limits={"u_min": -2, "u_max": 2},
        couplings=[{"terms": {"s0.u0": 1, "s1.u0": 1, "s2.u0": 1}, "max": 1.5}],
        subsystems={"s2": {"optional": optional}},
    )
    log = split_by_subsystem(problem.network, np.arange(200), *tanks_log(3))
    mesh = Mesh(problem.network, log, split(problem.network.names, 3), group=problem.group)
    mesh.learn()
    x, u, steps = np.zeros(3), np.zeros(3), iter(range(1000))

    def run(count):
        for step in (next(steps) for _ in range(count)):
            for k, controller in enumerate(mesh.controllers if reported else ()):
                controller.output.applied.put(f"s{k}", step, reported * u[[k]])
            mesh.measure(step, x)
            mesh.run(mesh.now + PERIOD)
            x[:], answers = 0.9 * x + 0.2 * u, mesh.answers(step + 1)
            u[:] = [answers[i][0][0] if i in answers else 0 for i in problem.network.names]
        return u.copy(), [own[1] for own in answers.values()]

    return mesh, run


def test_in_real_time_the_shares_follow_the_plans_and_a_dead_member_keeps_its_own():
    mesh, run = pumped()
    u, status = run(40)
    assert u == pytest.approx([0.5] * 3, abs=0.01)
    assert status == [Status.OPTIMAL] * 3
    mesh.kill(2)
    assert run(30)[0] == pytest.approx([0.5, 0.5, 0], abs=0.02)
    mesh.restart(2)
    mesh.kill(0)
    mesh.restart(0)
    assert run(80)[0] == pytest.approx([0.5] * 3, abs=0.02)


@pytest.mark.parametrize(("optional", "total"), [(True, 1.5), (False, 0)])
def test_a_member_that_was_never_heard_may_hold_anything_unless_it_is_optional(optional, total):
    mesh, run = pumped(optional)
    mesh.kill(2)
    assert run(40)[0].sum() == pytest.approx(total, abs=0.01)


def test_an_actuator_that_applies_too_much_gains_no_share_by_it():
    run = pumped(reported=1.1)[1]
    assert 1.3 < max(run(1)[0].sum() for _ in range(60)) <= 1.5 + ROUNDING


def test_a_command_that_is_cut_is_not_called_optimal():
    u, status = pumped()[1](1)
    assert not u.any()
    assert status == [Status.DEGRADED] * 3


def test_equations_along_a_chain_do_not_hold_the_inputs_back():
    count, equal = 12, [{"each_edge": "u0", "min": 0, "max": 0}]
    edges = [(i, i + 1) for i in range(count - 1)]
    keys = {"setpoint": 1, "couplings": equal, "subsystems": {0: {"setpoint": 4}}}
    u, status = flows(
        NetworkController(*tanks_log(count), edges, [1] * count, [1] * count, **keys), 60, count
    )
    assert u[-1] == pytest.approx(0.5 * 1.25, abs=0.01)
    assert np.abs(np.diff(u)).max() < 1e-3
    assert (status[-50:] == Status.OPTIMAL).all()
