"""Two processes relearn in real time when asked, and one restarts with what it learned."""

import os
import signal

import pytest
from benchmarks.fault_rigs import chain_rig
from benchmarks.relearning_rigs import POSITION, write_scenario
from std_srvs.srv import Trigger

from plant_sim.events import Event
from support.command import wait_for


def test_the_service_starts_relearning_and_a_restart_resumes_with_the_new_data(d3lmpc, peer):
    keys = {"period": 0.05, "steps": 5000, "ros": {"respawn": True}}
    keys["controller"] = {"locality": 1, "horizon": 3}
    cut = Event(0, "cut", ["s1", "s2"])
    scenario = write_scenario(d3lmpc.folder / "rig.yaml", chain_rig(4), cut, **keys)
    run = d3lmpc.start("launch", scenario, "processes:=2")

    def until_all_optimal():
        start = len(run.rows("steps.csv"))
        wait_for(lambda: 4 in run.columns("optimal", "steps.csv")[start + 20 :])

    run.wait_for_steps(5)
    answer = peer.call(Trigger, "/d3lmpc/s1/relearn")
    assert (answer.success, answer.message) == (True, "s1 probes its neighbourhood")
    wait_for(lambda: "s1 has switched" in run.output, 90)
    until_all_optimal()
    assert len(list((run.path / "nodes").glob("s?.g1.npz"))) == 4

    os.kill(run.processes()["controllers1"], signal.SIGKILL)
    before = len(run.rows("steps.csv"))
    wait_for(lambda: (run.columns("optimal", "steps.csv")[before:] == 0).any())
    until_all_optimal()
    run.wait_for_steps(len(run.rows("steps.csv")) + 20)
    run.interrupt()
    assert not run.columns("exciting", "steps.csv")[before:].any()
    assert [own["kind"] for own in run.summary["findings"]] == ["probing", "relearned"]
    assert run.x[-2, 0::2] == pytest.approx(POSITION, abs=0.02)
