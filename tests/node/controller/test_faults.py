"""Faults in real time, with real processes. Periods are counted by the test's own plant."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
from d3lmpc_msgs.msg import Command

from support.command import wait_for
from support.outside_plant import OutsidePlant, write_log
from support.plants import swing

# Long enough for eight processes on a busy machine to keep their deadlines.
PERIOD = 0.4
CHAIN = swing(8)
OTHERS = set(CHAIN.network.names) - {"s3"}


@pytest.mark.alone
def test_the_plant_settles_through_a_kill_a_pause_and_bad_sensors(d3lmpc, peer):
    scenario = d3lmpc.scenario(
        topology={"n": 8},
        plant={"kind": "external"},
        period=PERIOD,
        clock="realtime",
        limits={"u_min": -1, "u_max": 1},
        data={"file": write_log(d3lmpc.folder / "log.csv", CHAIN, PERIOD)},
    )
    run, plant = d3lmpc.start("launch", scenario, "processes:=8"), OutsidePlant(peer, CHAIN)

    def periods(count, spoil=None):
        """The status of s3 in each period. The other seven must command in every one."""
        for _ in range(count):
            plant.step_in_real_time(PERIOD, spoil)
        plant.spin(5, lambda: plant.commands(plant.step).keys() >= OTHERS)
        answers = [plant.commands(plant.step - back) for back in reversed(range(count))]
        assert all(commands.keys() >= OTHERS for commands in answers)
        return [commands["s3"].status if "s3" in commands else None for commands in answers]

    def all_optimal_within(count):
        for _ in range(count):
            commands = plant.step_in_real_time(PERIOD).values()
            if [command.status for command in commands] == [Command.OPTIMAL] * 8:
                return True
        return False

    assert all_optimal_within(150), run.output
    plant.x, plant.states = CHAIN.x0, [CHAIN.x0]

    victim = run.processes()["controllers3"]
    command = Path(f"/proc/{victim}/cmdline").read_text().rstrip("\0").split("\0")
    os.kill(victim, signal.SIGKILL)
    assert periods(5) == [None] * 5
    assert plant.heard["s4"][-1].status == Command.DEGRADED
    assert Command.OPTIMAL in [command.status for command in plant.heard["s7"][-4:]]
    assert "Restart it with" in run.output
    restarted = d3lmpc.spawn(command)
    assert any(periods(1) != [None] for _ in range(100)), restarted.output
    assert all_optimal_within(9)

    restarted.process.send_signal(signal.SIGSTOP)
    assert periods(8) == [None] * 8
    restarted.process.send_signal(signal.SIGCONT)
    assert all_optimal_within(10)

    assert periods(20, {"s3": None})[2:] == [Command.SAFE] * 18
    assert all_optimal_within(10)
    for bad in ([np.nan, 0.0], [0.0]):
        assert periods(1, {"s3": bad}) == [Command.DEGRADED]
        assert all_optimal_within(10)

    periods(25)
    commands = [command for heard in plant.heard.values() for command in heard]
    assert all(abs(command.u[0]) <= 1 for command in commands)
    assert Command.EXCITING not in {command.status for command in commands}
    assert np.abs(plant.x).max() < 0.1 * np.abs(plant.states).max()


def test_a_restarted_node_reuses_what_it_recorded_and_its_actuator_waits_safely(d3lmpc):
    words = ("chain", "n:=4", "processes:=2", "clock:=realtime", "steps:=10000")
    run = d3lmpc.start("launch", *words, "limits.u_safe:=0.01")
    run.wait_for_steps(3)
    victim = run.processes()["controllers1"]
    command = Path(f"/proc/{victim}/cmdline").read_text().rstrip("\0").split("\0")
    os.kill(victim, signal.SIGKILL)
    # Steps are written once the missing reports are long overdue.
    run.wait_for_steps(12)
    assert (run.u[-1, 2:] == 0.01).all()
    d3lmpc.spawn(command)
    for count in range(13, 300):
        run.wait_for_steps(count)
        if run.rows("steps.csv")[-1]["optimal"] == "4":
            break
    assert run.rows("steps.csv")[-1]["optimal"] == "4"
    assert {row["exciting"] for row in run.rows("steps.csv")} == {"0"}


def test_hosts_start_in_any_order_and_give_the_inputs_of_one_machine(d3lmpc):
    hosts = {"a": ["s0", "s1", "s2"], "b": ["s3", "s4", "s5"]}
    scenario = d3lmpc.scenario(topology={"n": 6}, hosts=hosts, ros={"discovery": "loopback"})
    runs = [d3lmpc.start("launch", scenario, f"host:={host}", "processes:=1") for host in "ba"]
    assert [run.wait() for run in runs] == [0, 0], [run.output for run in runs]
    simulated = d3lmpc.run("simulate", scenario)
    assert np.abs(runs[1].u - simulated.u).max() < 1e-9
    assert np.abs(runs[0].u - simulated.u[:29, 3:]).max() < 1e-9


def test_a_process_that_dies_is_respawned_and_one_that_was_stopped_is_not(d3lmpc):
    words = ("chain", "n:=4", "processes:=2", "clock:=realtime", "steps:=10000")
    run = d3lmpc.start("launch", *words, "ros.respawn:=true")
    run.wait_for_steps(3)
    for pause in (0.5, 1):
        victim = run.processes()["controllers1"]
        os.kill(victim, signal.SIGKILL)
        wait_for(lambda victim=victim: run.processes().get("controllers1", victim) != victim)
        assert f"restarting it in {pause} s" in run.output
    wait_for(lambda: run.rows("steps.csv")[-1]["optimal"] != "4")
    wait_for(lambda: run.rows("steps.csv")[-1]["optimal"] == "4")

    os.kill(run.processes()["controllers1"], signal.SIGTERM)
    wait_for(lambda: "was stopped; the others go on" in run.output)
    assert run.interrupt() == 130
    assert not run.processes()


def test_a_process_restarted_by_hand_ends_with_its_run(d3lmpc):
    words = ("chain", "n:=2", "processes:=2", "clock:=realtime", "steps:=10000")
    run = d3lmpc.start("launch", *words)
    run.wait_for_steps(1)
    victim = run.processes()["controllers1"]
    command = Path(f"/proc/{victim}/cmdline").read_text().rstrip("\0").split("\0")
    os.kill(victim, signal.SIGKILL)
    # Before the restart, since a short outage may never be the table's last row.
    wait_for(lambda: run.rows("steps.csv")[-1]["optimal"] != "2")
    restarted = d3lmpc.spawn(command)
    wait_for(lambda: run.rows("steps.csv")[-1]["optimal"] == "2")
    assert run.interrupt() == 130
    assert restarted.wait(20) == 0

    too_late = d3lmpc.spawn(command)
    assert too_late.wait(20) == 1
    assert "has ended" in too_late.output
