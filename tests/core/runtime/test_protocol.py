import numpy as np
import pytest

from d3lmpc_core.messages import Iterate, Notice, Status
from support.links import Faults, Mesh, run_in_real_time, split
from support.plants import SATURATED, closed_loop, random_directed, recordings_of, swing

CHAIN = swing(8)
DATA = recordings_of(CHAIN, samples=160)


def real_time_mesh(count=8, **options):
    shares = split(CHAIN.network.names, count)
    mesh = Mesh(CHAIN.network, DATA, shares, SATURATED, realtime=True, locality=1, **options)
    mesh.learn()
    return mesh


def statuses(answered, name):
    return "".join(str(step[name][1]) if name in step else "-" for step in answered)


@pytest.mark.parametrize("seed", range(8))
def test_lock_step_inputs_depend_on_neither_grouping_nor_the_links(seed):
    plant = random_directed(seed, 12) if seed % 2 else swing(20, seed=seed)
    data, names = recordings_of(plant), plant.network.names
    # One disturbed subsystem makes the others stop at different iterations.
    start = plant.x0 if seed < 4 else 3 * np.eye(len(plant.x0))[0]
    shuffled = np.random.default_rng(seed).permutation(names)
    rough = Faults(loss=0.3, duplication=0.2, delay=0.4)
    loops = []
    for shares, faults in (
        (split(names, 1), None),
        (split(shuffled, 3), rough),
        (split(names, len(names)), rough),
    ):
        mesh = Mesh(plant.network, data, shares, SATURATED, faults, seed, locality=1)
        loops.append(closed_loop(plant, mesh, 3, start))
    for loop in loops[1:]:
        assert np.abs(loop.u - loops[0].u).max() < 1e-12
        assert (loop.iterations == loops[0].iterations).all()


def test_a_repeated_state_gets_the_same_command_again():
    mesh = Mesh(CHAIN.network, DATA, split(CHAIN.network.names, 2))
    first = mesh.step(CHAIN.x0)
    mesh.commands.clear()
    mesh.measure(0, 2 * CHAIN.x0)
    mesh.run(mesh.now + 1)
    assert [c.repeat_for for _, c in mesh.commands] == list(CHAIN.network.names)
    assert [u[0] for u, _ in mesh.answers(0).values()] == first.u.tolist()


def test_a_lock_step_plant_that_starts_over_is_told_once_why_it_gets_no_answer():
    mesh = Mesh(CHAIN.network, DATA, [CHAIN.network.names])
    closed_loop(CHAIN, mesh, 3)
    for _ in range(2):
        mesh.controllers[0].measure("s2", 0, np.ones(2), mesh.now)
    text = "ignoring step 0 after step 2; steps must keep rising"
    assert mesh.controllers[0].poll(mesh.now) == [Notice("s2", text)]


@pytest.mark.parametrize(
    "batch", [0, 1, *(pytest.param(batch, marks=pytest.mark.study) for batch in range(2, 10))]
)
def test_random_faults_never_cost_a_live_node_its_command(batch):
    """Fifty schedules a batch, of loss, delay, repeats, restarts and bad measurements."""
    plant = swing(5, seed=batch)
    names, data = plant.network.names, recordings_of(plant, samples=80)
    for seed in range(50 * batch, 50 * batch + 50):
        random = np.random.default_rng(seed)
        faults = Faults(
            random.uniform(0, 0.6), random.uniform(0, 0.4), random.choice([0.002, 0.03, 0.5])
        )
        shares = split(random.permutation(names), random.integers(2, 6))
        mesh = Mesh(
            plant.network,
            data,
            shares,
            SATURATED,
            faults,
            seed,
            realtime=True,
            locality=1,
            horizon=3,
        )
        mesh.learn()
        victim, dies, returns = (
            random.integers(len(shares)),
            *sorted(random.choice(np.arange(1, 6), 2, False)),
        )

        def before_step(step, mesh=mesh, victim=victim, dies=dies, returns=returns):
            if step == dies:
                mesh.kill(victim)
            elif step == returns:
                mesh.restart(victim)
            elif step == 6:
                mesh.faults = Faults()

        def spoil(step, name, x, random=random, returns=returns):
            # A node that has just started cannot number its command before it hears anything.
            lost = x * np.nan if step == returns else None
            bad = [lost, x * np.nan, x * np.inf, x[:1], x * 1e300]
            return bad[random.integers(5)] if 0 < step < 5 and random.random() < 0.1 else x

        _, answered = run_in_real_time(mesh, plant, 11, before_step=before_step, spoil=spoil)
        for step, answers in enumerate(answered):
            live = set(names) - set(shares[victim] if dies <= step < returns else ())
            assert answers.keys() == live, f"seed {seed}, step {step}"
        for _, commands in mesh.commands:
            assert np.abs(commands.u).max() <= 0.3, f"seed {seed}"
        assert all(np.isfinite(iterate.values).all() for iterate in mesh.iterates), f"seed {seed}"
        assert {status for _, status in answered[-1].values()} == {Status.OPTIMAL}, f"seed {seed}"


def test_only_partners_of_a_dead_node_degrade_and_all_recover():
    mesh = real_time_mesh()
    events = {3: lambda: mesh.kill(3), 8: lambda: mesh.restart(3)}
    x, answered = run_in_real_time(mesh, CHAIN, 80, before_step=lambda k: events.get(k, int)())
    assert statuses(answered, "s3")[:8] == "000-----"
    assert statuses(answered, "s5")[:8] == "00022222"
    assert set(statuses(answered, "s6")) == {"0"}
    assert all(set(statuses(answered[11:], name)) == {"0"} for name in CHAIN.network.names)
    assert np.abs(x[-1]).max() < 0.1 * np.abs(x).max()


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("bad", [None, np.array([np.nan, 0.0]), np.array([1.0])])
def test_a_bad_sensor_gives_the_last_plan_then_the_safe_input_then_control(count, bad):
    mesh = real_time_mesh(count)
    _, answered = run_in_real_time(
        mesh, CHAIN, 12, spoil=lambda k, name, x: bad if name == "s3" and 3 <= k < 8 else x
    )
    assert statuses(answered, "s3")[:8] == "00022444"
    assert statuses(answered, "s3")[9:] == statuses(answered, "s4")[9:] == "000"
    assert statuses(answered, "s4")[:8] == "00022222"
    group, planned = next((g, c) for g, c in mesh.commands if c.step == 3 and "s3" in g.index)
    plan = planned.planned_u[1:3, group.of_inputs["s3"]].ravel()
    assert [answered[k]["s3"][0][0] for k in range(3, 6)] == pytest.approx([*plan, 0.0])


def test_a_sensor_that_never_speaks_still_gets_the_safe_input_every_period():
    _, answered = run_in_real_time(
        real_time_mesh(), CHAIN, 6, spoil=lambda _, name, x: None if name == "s3" else x
    )
    assert statuses(answered, "s3") == "444444"


def test_slow_links_give_truncated_inputs_on_time():
    mesh = real_time_mesh(faults=Faults(delay=0.04), tolerance=1e-12)
    x, answered = run_in_real_time(mesh, CHAIN, 70)
    assert set(statuses(answered, "s3")) == {"1"}
    assert mesh.controllers[3].planner.missed_deadlines[0] == 70
    assert np.abs(x[-1]).max() < 0.1 * np.abs(x).max()


@pytest.mark.parametrize("start", [0, 10**9])
def test_control_resumes_after_the_plants_step_numbers_jump(start):
    mesh = real_time_mesh(2)
    run_in_real_time(mesh, CHAIN, 5, start=1000)
    mesh.commands.clear()
    _, answered = run_in_real_time(mesh, CHAIN, 8, start=start)
    assert statuses(answered, "s3").endswith("0000")


def test_a_sensor_stuck_on_one_step_gets_the_safe_input():
    mesh = real_time_mesh(1)
    for _ in range(10):
        mesh.measure(5, CHAIN.x0)
        mesh.run(mesh.now + 0.2)
    assert [commands.step for _, commands in mesh.commands] == list(range(6, 16))
    assert (mesh.commands[-1][1].status == Status.SAFE).all()


@pytest.mark.parametrize("values", [np.zeros(3), np.full(1000, np.nan)])
def test_a_neighbours_malformed_message_only_leaves_it_out(values):
    mesh = real_time_mesh()
    mesh.controllers[0].receive(Iterate("s1", 0, 0, False, False, values), mesh.now)
    _, answered = run_in_real_time(mesh, CHAIN, 3)
    assert statuses(answered, "s0") == "200"
