"""Whole runs on the stand-in arm, by the two recipes of docs/robots.md."""

import os
import signal

import numpy as np
import pytest
from sensor_msgs.msg import JointState
from trajectory_msgs.msg import JointTrajectory

from support.arms import CONFIG, HOME, JOINTS, MOVE, Operator, smooth_move

DU_MAX = 0.04 + 1e-12


def tracking_error(run, rows=slice(None)):
    wanted = run.columns(".x0", "setpoints.resolved.csv")
    positions = run.columns(".x0")[-len(wanted) :]
    return (positions - wanted)[rows]


def tuned(d3lmpc, scenario, recorded, *words):
    log = f"data.file:={recorded.path / 'log.csv'}"
    done = d3lmpc("tune", scenario, log, *words, "--out", d3lmpc.folder / "tuned.yaml")
    assert done.returncode == 0, done.stdout + done.stderr
    return d3lmpc.folder / "tuned.yaml"


@pytest.mark.alone
def test_servo_arm_is_recorded_tuned_and_follows_and_never_jumps(d3lmpc, peer):
    scenario, operator = CONFIG / "servo_arm.yaml", Operator(peer, "position")
    recorded = d3lmpc.start(
        "launch", scenario, "data.record:=true", "data.samples:=300", "steps:=0"
    )
    peer.until(lambda: recorded.process.poll() is not None)
    assert recorded.wait() == 0, recorded.output
    operator.wait(0.5)
    assert np.abs(operator.commands - HOME).max() < 0.02
    assert np.abs(np.diff(operator.commands, axis=0)).max() <= DU_MAX

    before, plans = (
        len(operator.commands),
        peer.collect(JointTrajectory, "/d3lmpc/plan_joint_trajectory"),
    )
    references = peer.collect(JointState, "/d3lmpc/reference_joint_states")
    run = d3lmpc.start("launch", tuned(d3lmpc, scenario, recorded), "ros.respawn:=true")
    operator.wait_for_control()
    peer.until(lambda: len(run.rows()) > 20)
    # The shoulder's servo sags by 15 mrad as its brake opens, and control may lift it back.
    assert np.nanmax(np.abs(run.columns(".x0") - HOME)) < 0.02

    operator.send(smooth_move(HOME[:5], 1.0, JOINTS[:5]), 0.1)
    operator.send(smooth_move(HOME + 0.8 * MOVE, 1.5), 2.0)
    followed = len(run.rows())
    assert "trajectory refused: it must name every joint, and lacks roll" in run.output
    assert references[-1].name == plans[-1].joint_names == JOINTS
    assert references[-1].position == pytest.approx(HOME + 0.8 * MOVE)
    assert plans[-1].points[-1].positions == pytest.approx(HOME + 0.8 * MOVE, abs=2e-3)

    operator.send(smooth_move(HOME, 2.0), 1.0)
    os.kill(run.processes()["controllers0"], signal.SIGKILL)
    operator.wait(0.02)
    killed_at = operator.commands[-1]
    operator.wait_for_control()
    assert "trajectory given up: the joints are no longer under control" in run.output
    # A command or two were still under way.
    assert np.abs(operator.commands[-1] - killed_at).max() < 2 * DU_MAX
    assert np.abs(killed_at - HOME).min() > 0.1

    operator.send(smooth_move(HOME + 1.2 * MOVE, 1.6), 0.6)
    os.killpg(run.process.pid, signal.SIGINT)
    peer.until(lambda: run.process.poll() is not None)
    assert run.wait() == 0, run.output
    commands = operator.commands[before:]
    assert np.abs(np.diff(commands, axis=0)).max() <= DU_MAX
    assert np.ptp(commands[-5:], axis=0).max() == 0
    assert np.abs(commands[-1] - HOME - 1.2 * MOVE).min() > 0.05
    # Given the path itself, these servos lag by 80 mrad at its fastest.
    error = tracking_error(run, slice(followed))
    assert np.sqrt(np.nanmean(error**2)) < 0.005


@pytest.mark.alone
def test_torque_arm_is_held_recorded_and_follows_within_its_limits(d3lmpc, peer):
    scenario, operator = CONFIG / "torque_arm.yaml", Operator(peer, "effort")
    keys = (
        "data.record:=true",
        "data.samples:=400",
        "data.dither:=25",
        "period:=0.02",
        "cost.r:=0.03",
    )
    settings = "controller:={horizon: 5, locality: 0, terminal: tail, history: 1}"
    run = d3lmpc.start("launch", scenario, *keys, settings)
    operator.wait_for_control()
    operator.wait(1.0)
    operator.send(smooth_move(HOME + 1.2 * MOVE, 2.0), 3.0)
    os.killpg(run.process.pid, signal.SIGINT)
    peer.until(lambda: run.process.poll() is not None)
    assert run.wait() == 0, run.output

    assert np.sqrt(np.nanmean(tracking_error(run)[-150:] ** 2)) < 0.01
    assert np.nanmax(np.abs(run.columns(".x0", "log.csv") - HOME)) < 0.3
    assert np.nanmax(np.abs(run.columns(".x0")[-5:] - HOME - 1.2 * MOVE)) < 0.02
    assert (np.abs(operator.commands) <= [140, 140, 140, 30, 30, 30]).all()
    # The tables hold the torques that were sent, and the last ones carry the arm's weight.
    for table in ("log.csv", "trajectory.csv"):
        torques = run.columns(".u0", table)[-200:, 1]
        assert np.isin(torques[np.isfinite(torques)], operator.commands[:, 1]).all()
    assert operator.commands[-1, 1] == pytest.approx(np.nanmean(run.u[-20:, 1]), abs=3)
    assert operator.commands[-1, 1] < -30
    assert run.summary["limits"]["s1.u0"] == [-140, 140]
