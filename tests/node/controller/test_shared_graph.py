"""Runs beside other rigs and other people's nodes."""

import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest

from support import crowd
from support.command import wait_for
from support.outside_plant import OutsidePlant, write_log
from support.peer import Peer
from support.plants import learned_and_oracle, relative_error, swing

CHAIN = swing(4)


def outside_scenario(d3lmpc):
    log = write_log(d3lmpc.folder / "log.csv", CHAIN)
    return d3lmpc.scenario(topology={"n": 4}, plant={"kind": "external"}, data={"file": log})


def test_two_rigs_share_a_domain_and_a_third_in_one_of_their_namespaces_is_refused(d3lmpc, peer):
    words = {"lab/a": ("chain", "n:=4", "seed:=1"), "on": ("chain", "n:=4", "seed:=2")}
    runs = {
        rig: d3lmpc.start("launch", *own, f"namespace:={rig}", "steps:=1000000", "processes:=2")
        for rig, own in words.items()
    }
    for run in runs.values():
        run.wait_for_steps(31)
    refused = d3lmpc("launch", "chain", "n:=4", "ros.namespace:=/lab/a/")
    assert refused.returncode == 2
    assert "using /lab/a in" in refused.stderr

    peer.until(lambda: len(peer.get_node_names()) == 13)
    assert {space.split("/")[1] for _, space in peer.get_node_names_and_namespaces()} == {
        "",
        "lab",
        "on",
    }
    outside = {
        t for t, _ in peer.get_topic_names_and_types() if not t.startswith(("/lab/a/", "/on/"))
    }
    assert outside == {"/diagnostics", "/parameter_events", "/rosout"}
    assert [run.interrupt() for run in runs.values()] == [130, 130]
    for rig, run in runs.items():
        assert np.abs(run.u[:30] - d3lmpc.run("simulate", *words[rig]).u).max() < 1e-9


def test_a_run_starts_beside_100_participants_and_finds_a_driver_that_came_after_them(
    d3lmpc, loopback
):
    quiet = d3lmpc.folder / "quiet.xml"
    quiet.write_text(crowd.NO_PEERS_PROFILE)
    profiles = {key: str(quiet) for key in loopback if key.endswith("PROFILES_FILE")}
    others = d3lmpc.spawn([sys.executable, crowd.__file__, "100"], environment=loopback | profiles)
    wait_for(lambda: "gathered" in others.output)

    refused = d3lmpc("launch", "chain", "n:=24", "processes:=24")
    assert refused.returncode == 2
    assert "ports for only 20 more processes" in refused.stderr

    with Peer() as driver:
        d3lmpc.start("launch", outside_scenario(d3lmpc), "processes:=2")
        plant = OutsidePlant(driver, CHAIN)
        inputs = np.array([plant.step_in_lockstep() for _ in range(5)])
    assert relative_error(inputs, learned_and_oracle(CHAIN, steps=5)[1].u) < 1e-3


def stop_the_monitor_before_it_joins(run):
    monitor = wait_for(lambda: run.processes().get("monitor"))

    def handles_signals():
        caught = Path(f"/proc/{monitor}/status").read_text().partition("SigCgt:")[2].split()[0]
        return int(caught, 16) >> (signal.SIGTERM - 1) & 1

    wait_for(handles_signals)
    os.kill(monitor, signal.SIGSTOP)


@pytest.mark.alone
def test_steps_controlled_before_the_monitor_was_up_are_on_disk_after_ctrl_c(d3lmpc, peer):
    run = d3lmpc.start("launch", outside_scenario(d3lmpc), "processes:=2")
    stop_the_monitor_before_it_joins(run)
    plant = OutsidePlant(peer, CHAIN)
    inputs = [plant.step_in_lockstep() for _ in range(200)]
    # A monitor could not catch up with many more, so the next step waits for it.
    plant.publish()
    assert not plant.spin(1, lambda: plant.commands(200))
    assert run.interrupt() == 0
    assert np.array_equal(run.x, plant.states[:200])
    assert np.array_equal(run.u, inputs[:199])


def test_ros_arguments_of_a_launch_reach_its_nodes(d3lmpc, peer):
    out = d3lmpc.folder / "run"
    words = ["launch", outside_scenario(d3lmpc), f"out:={out}", "processes:=1", "--ros-args"]
    d3lmpc.spawn([sys.executable, "-m", "d3lmpc", *words, "-r", "state:=measured"], out)
    names = {"state": "measured", "command": "command"}
    plant = OutsidePlant(peer, CHAIN, topic=lambda name, leaf: f"/d3lmpc/{name}/{names[leaf]}")
    assert (
        relative_error(plant.step_in_lockstep(), learned_and_oracle(CHAIN, steps=1)[1].u[0]) < 1e-3
    )
