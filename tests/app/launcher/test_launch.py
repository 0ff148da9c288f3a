"""Lock-step runs over real ROS 2."""

import json
import os
import re
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from support.command import wait_for
from support.crowd import NO_PEERS_PROFILE
from support.launch_checks import ARGUMENTS, LAUNCHES, check_finished_run
from support.outside_data import outside
from support.plants import SATURATED, conveyor, relative_error

ENDLESS = ("launch", "chain", "n:=4", "processes:=2", "steps:=100000000")


@pytest.mark.parametrize("name", LAUNCHES)
def test_each_launch_ends_with_the_oracles_inputs(d3lmpc, name):
    run = d3lmpc.run("launch", LAUNCHES[name], *(f"{k}:={v}" for k, v in ARGUMENTS.items()))
    check_finished_run(run, LAUNCHES[name])
    assert "completed: 9 subsystems, 12 steps" in run.output
    assert "waiting for" not in run.output


@pytest.mark.parametrize(("limits", "cost"), [({}, 308.797065), (SATURATED, 371.612174)])
def test_the_papers_chain_reaches_the_centralized_cost(d3lmpc, limits, cost):
    plant = {"kind": "linear", "file": outside("authors/chain64.json")}
    scenario = d3lmpc.scenario(plant=plant, limits=limits)
    run = d3lmpc.run("launch", scenario)
    oracle = d3lmpc.run("simulate", scenario, "solver:=centralized_model")
    assert oracle.summary["cost"] == pytest.approx(cost, rel=1e-8)
    assert run.summary["cost"] == pytest.approx(cost, rel=1e-4)
    assert relative_error(run.u, oracle.u) < 1e-3
    iterations = run.summary["iterations"]
    assert max(iterations) <= 50 if limits else np.median(iterations) <= 5


def test_the_authors_grid_gives_their_stored_inputs(d3lmpc):
    scenario = d3lmpc.scenario(plant={"kind": "linear", "file": outside("authors/grid16.json")})
    run = d3lmpc.run("launch", scenario, "horizon:=4")
    stored = np.loadtxt(outside("authors/grid16_inputs.csv"), delimiter=",", skiprows=1)
    assert np.abs(run.u - stored).max() < 1e-3


def test_the_number_of_processes_does_not_change_the_inputs(d3lmpc):
    scenario = d3lmpc.scenario(topology={"n": 24}, limits=SATURATED)
    simulated = d3lmpc.run("simulate", scenario)
    for processes in (1, 2, 8):
        run = d3lmpc.run("launch", scenario, f"processes:={processes}")
        assert np.abs(run.u - simulated.u).max() < 1e-9
        assert run.summary["iterations"] == simulated.summary["iterations"]


def test_the_log_of_one_run_serves_the_next_and_no_node_is_told_the_model(d3lmpc):
    first = d3lmpc.run("launch", "chain", "n:=16")
    second = d3lmpc.run("launch", "chain", "n:=16", f"data.file:={first.path / 'log.csv'}")
    assert np.abs(first.u - second.u).max() < 1e-9
    assert "recording" not in second.output
    told = json.loads((second.path / "nodes" / "controllers0.json").read_text())["parameters"]
    assert "s15" not in told["sizes"] or len(told["objectives"]) == 16
    assert "swing" not in json.dumps(told)


def test_a_killed_process_ends_the_run_with_its_name_and_the_steps_so_far(d3lmpc):
    run = d3lmpc.start(*ENDLESS)
    run.wait_for_steps(5)
    os.kill(run.processes()["controllers1"], signal.SIGKILL)
    assert run.wait(30) == 1
    assert "controllers1 (s2, s3) was killed" in run.output
    assert run.summary["status"] == "failed"
    assert len(run.x) == len(run.summary["iterations"]) + 1 > 5
    assert not run.processes()


def test_a_killed_plant_leaves_its_steps_too(d3lmpc):
    run = d3lmpc.start(*ENDLESS)
    run.wait_for_steps(5)
    os.kill(run.processes()["plant"], signal.SIGKILL)
    assert run.wait(30) == 1
    assert "the plant process was killed" in run.summary["error"]
    assert len(run.summary["iterations"]) >= 5


@pytest.mark.parametrize(("steps", "verdict"), [(0, "did not appear"), (5, "fell silent")])
def test_a_silent_neighbour_ends_the_run_with_its_name(d3lmpc, steps, verdict):
    run = d3lmpc.start(*ENDLESS, "ros.timeout:=5")
    run.wait_for_steps(steps)
    os.kill(wait_for(lambda: run.processes().get("controllers1")), signal.SIGSTOP)
    assert run.wait(60) == 1
    assert f"s2, s3 {verdict}" in run.output
    assert not run.processes()


def test_ctrl_c_leaves_the_steps_so_far_and_no_process(d3lmpc):
    run = d3lmpc.start(*ENDLESS)
    run.wait_for_steps(5)
    assert run.interrupt() == 130
    assert run.summary["status"] == "interrupted"
    assert len(run.x) == len(run.summary["iterations"]) + 1
    assert "Traceback" not in run.output
    assert not run.processes()


def test_the_nodes_stop_when_their_launcher_is_killed(d3lmpc):
    run = d3lmpc.start(*ENDLESS)
    run.wait_for_steps(1)
    assert len(run.processes()) == 3
    assert (run.summary["status"], "error" in run.summary) == ("running", False)
    unlocked = ["flock", "--nonblock", "--shared", run.path / "nodes/lifeline", "true"]
    assert subprocess.run(unlocked).returncode == 1
    run.process.kill()
    wait_for(lambda: not run.processes(), 20)
    assert subprocess.run(unlocked).returncode == 0
    assert run.summary["status"] == "failed"
    assert "launcher was killed" in run.summary["error"]


def test_a_run_stays_on_loopback_and_a_second_in_its_domain_is_refused(d3lmpc):
    d3lmpc.environment.pop("ROS_DISTRO", None)
    (d3lmpc.folder / "DEFAULT_FASTDDS_PROFILES.xml").write_text(NO_PEERS_PROFILE)
    (d3lmpc.folder / "DEFAULT_FASTRTPS_PROFILES.xml").write_text(NO_PEERS_PROFILE)
    run = d3lmpc.start(*ENDLESS)
    run.wait_for_steps(1)
    descriptors = [
        fd for pid in run.processes().values() for fd in Path(f"/proc/{pid}/fd").iterdir()
    ]
    links = {str(descriptor.readlink()) for descriptor in descriptors}
    tables = [Path("/proc/net", name) for name in ("udp", "udp6", "tcp", "tcp6")]
    rows = [line.split() for t in tables if t.exists() for line in t.read_text().splitlines()[1:]]
    assert {row[1].split(":")[0] for row in rows if f"socket:[{row[9]}]" in links} == {"0100007F"}

    second = d3lmpc("launch", "chain", "n:=4")
    assert second.returncode == 2
    assert "ROS_DOMAIN_ID" in second.stderr
    assert not (d3lmpc.folder / "runs").exists()


def test_a_run_on_the_default_transports_leaves_no_shared_memory(d3lmpc):
    d3lmpc.environment["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    for profile in ("FASTDDS_DEFAULT_PROFILES_FILE", "FASTRTPS_DEFAULT_PROFILES_FILE"):
        d3lmpc.environment.pop(profile, None)
    run = d3lmpc.start(*ENDLESS, "ros.discovery:=system")
    run.wait_for_steps(1)
    maps = "".join(Path(f"/proc/{pid}/maps").read_text() for pid in run.processes().values())
    segments = set(re.findall(r"/dev/shm/fast[a-z]+_[0-9a-f]+$", maps, re.MULTILINE))
    assert len(segments) >= 3
    run.interrupt()
    assert not [segment for segment in segments if Path(segment).exists()]


def test_unusable_recorded_data_end_the_run_with_exit_2(d3lmpc):
    run = d3lmpc.start("launch", "chain", "n:=8", "data.samples:=20")
    assert run.wait() == 2
    assert "too few samples" in run.output
    assert not run.processes()


def test_nodes_that_cannot_localize_name_the_locality_that_works(d3lmpc):
    run = d3lmpc.start("launch", d3lmpc.scenario(plant=conveyor(d3lmpc.folder)), "locality:=0")
    assert run.wait() == 2
    assert "not localizable at locality 0" in run.output
    assert "the smallest that works is 2" in run.output


def test_odd_characters_in_the_folders_name_stay_text(d3lmpc):
    name = "a b;$(touch x) 'é' {0} <&>"
    result = d3lmpc("launch", "chain", "n:=2", "steps:=2", f"out:={name}")
    assert result.returncode == 0, result.stderr
    assert [path.name for path in d3lmpc.folder.iterdir()] == [name]
