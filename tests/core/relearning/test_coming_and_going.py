"""Optional subsystems are absent, appear and leave."""

import numpy as np
import pytest
from benchmarks.fault_rigs import chain_rig
from benchmarks.relearning_rigs import NOISE, POSITION, Run, changed, relearning

from d3lmpc_core.messages import Status
from plant_sim.events import Event
from support.links import Mesh

SMALL = {"locality": 1, "horizon": 3}


def unplugged(rig, name):
    """The rig without that subsystem, and its log."""
    rest = changed(rig, Event(0, "unplug", [name]))
    rest.a[rig.network.layout("states")[name]] = 0.0
    x, u = rest.log()
    x[:, rig.network.layout("measured")[name]] = np.nan
    return rest, (x, u)


@pytest.mark.parametrize("keys", [{}, {"terminal": "tail", "realtime": True}])
def test_a_newcomer_and_its_neighbours_learn_each_other_and_the_rest_go_on(keys):
    rig = chain_rig(10, noise=NOISE)
    rest, log = unplugged(rig, "s1")
    run = Run(rest, rig.learn(log, optional=["s1"], **relearning("warn"), **SMALL | keys), {"s1"})
    before = run.statuses(130)
    assert (before[:, 1] == Status.SAFE).all()
    assert not np.delete(before, 1, axis=1).any()
    assert np.delete(run.x[0::2], 1) == pytest.approx(POSITION, abs=0.01)

    run.rig, run.silent = rig, set()
    statuses = run.statuses(270)
    assert set(statuses[:, 8:].ravel()) == {Status.OPTIMAL}
    assert Status.DEGRADED not in statuses
    assert not statuses[-1].any()
    assert {found.kind for found in run.findings} == {"probing", "relearned"}
    informed = Run(rig, rig.learn(**SMALL | keys))
    informed.statuses(100)
    assert run.step_response_cost("s1") < 1.02 * informed.step_response_cost("s1")


def test_the_neighbours_relearn_what_is_left_and_take_it_back_when_it_returns():
    rig = chain_rig(6, noise=NOISE)
    run = Run(rig, rig.learn(optional=["s2"], **relearning("warn"), **SMALL))
    run.statuses(40)
    run.silent = {"s2"}
    assert Status.EXCITING not in run.statuses(60)
    run.silent = set()
    assert not run.statuses(20)[-1].any()

    run.rig, run.silent = unplugged(rig, "s2")[0], {"s2"}
    statuses = run.statuses(330)
    assert statuses[50, 1] == Status.DEGRADED
    assert statuses[-1].tolist() == [0, 0, Status.SAFE, 0, 0, 0]
    assert np.delete(run.x[0::2], 2) == pytest.approx(POSITION, abs=0.01)
    run.rig, run.silent = rig, set()
    assert not run.statuses(260)[-1].any()
    assert run.x[0::2] == pytest.approx(POSITION, abs=0.01)


def test_one_that_is_silent_but_still_pulls_is_not_taken_for_unplugged():
    rig = chain_rig(4, noise=NOISE)
    run = Run(rig, rig.learn(optional=["s3"], **relearning("warn"), **SMALL), {"s3"})
    for step in range(300):
        run.load = np.array([0, 0, 0, np.sin(step / 5)])
        statuses = run.statuses(1)
    assert "s3 gives no readings, but it still seems to act on s2" in run.findings[-1].text
    assert statuses[-1, 2] == Status.DEGRADED


def test_a_newcomer_without_a_dither_stays_safe_and_says_why():
    rig = chain_rig(4, noise=NOISE)
    run = Run(rig, rig.learn(unplugged(rig, "s3")[1], optional=["s3"], **SMALL))
    statuses = run.statuses(200)
    assert Status.EXCITING not in statuses
    assert (statuses[:, 3] == Status.SAFE).all()
    assert "has no data.dither" in run.findings[-1].text


def test_a_node_that_starts_late_with_its_log_joins_without_probing():
    rig = chain_rig(4, noise=NOISE)
    shares = [["s0"], ["s1", "s2"], ["s3"]]
    mesh = Mesh(
        rig.network,
        rig.recordings(),
        shares,
        group=lambda names: rig.group(members=names, optional=["s3"], realtime=True, **SMALL),
    )
    mesh.kill(2)
    mesh.learn()
    x, u, seen = np.zeros(8), np.zeros(4), []
    for step in range(40):
        if step == 10:
            mesh.restart(2)
        mesh.measure(step, x)
        mesh.run(mesh.now + 0.2)
        x, answers = rig.a @ x + rig.b @ u, mesh.answers(step + 1)
        u = np.array([answers[i][0][0] if i in answers else 0.0 for i in rig.network.names])
        seen.append({name: status for name, (_, status) in answers.items()})
    assert seen[5] == dict.fromkeys(["s0", "s1", "s2"], Status.OPTIMAL)
    assert seen[14] == dict.fromkeys(rig.network.names, Status.OPTIMAL)
