"""Schedules on a topic and from a file that is replaced, and applied inputs, over ROS 2."""

import numpy as np
import pytest
from d3lmpc_msgs.msg import Command, Schedule

from d3lmpc import NetworkController
from support.outside_plant import OutsidePlant, write_log
from support.plants import relative_error, swing


def test_entries_and_applied_inputs_count_as_from_python_and_reach_the_runs_records(d3lmpc, peer):
    chain, prices = swing(4), d3lmpc.folder / "prices.csv"
    prices.write_text("time,s3.u0.price\n0,0.5\n")
    scenario = d3lmpc.scenario(
        topology={"n": 4},
        plant={"kind": "external"},
        controller={"offset_free": True, "tolerance": 1e-6},
        data={"file": write_log(d3lmpc.folder / "log.csv", chain)},
        schedule={"file": prices},
        couplings=[{"terms": {"s1.u0": 1, "s2.u0": 1}, "min": -0.3}],
    )
    twin = NetworkController.from_scenario(scenario)
    run, plant = d3lmpc.start("launch", scenario, "processes:=2"), OutsidePlant(peer, chain)
    outlets = {i: peer.create_publisher(Schedule, f"/d3lmpc/{i}/schedule", 5) for i in plant.names}
    applied = peer.create_publisher(Command, "/d3lmpc/s0/applied", 5)
    peer.until(lambda: all(o.get_subscription_count() for o in (*outlets.values(), applied)))

    def send(name, step, entries, values):
        outlets[name].publish(Schedule(step=step, entries=entries, values=values))

    def both(**arguments):
        expected = twin.step(plant.x, **arguments)
        assert relative_error(plant.step_in_lockstep(), expected) < 1e-3

    send("s1", 0, ["u0.max", "s1.u0.price"], [0.1, 1.0, -0.05, 2.0])
    send("s2", 1, ["x0.price"], [0.7, -0.4])
    # The warnings also show that the good messages before them have arrived.
    for _ in range(2):
        send("s1", 0, ["x0.price"], [np.nan])
        send("s2", 0, ["x0", "x1"], [1.0, 0.0, 1.0])
    peer.until(lambda: run.output.count("schedule entry ignored") == 2)
    both(schedule={"s1.u0.max": [0.1, -0.05], "s1.u0.price": [1, 2], "s2.x0.price": [0.7, -0.4]})
    both()
    prices.write_text("time,s3.u0.price\n0,0.5\n0.6,-1\n")
    both()
    applied.publish(Command(step=2, u=[0.9]))
    send("s2", 0, ["x1.max"], [-5.0])
    peer.until(lambda: "s2.x1.max is late" in run.output)
    both(applied=[0.9, np.nan, np.nan, np.nan])
    both()
    run.wait_for_steps(4)
    assert run.interrupt() == 0
    assert run.output.count("schedule entry ignored") == 3

    rows = {
        (row["time"], row["entry"]): float(row["value"])
        for row in run.rows("schedule.resolved.csv")
    }
    assert (rows["0.2", "s1.u0.max"], rows["0.6", "s3.u0.price"]) == (-0.05, -1)
    bill = run.u[:, 1] @ [1, 2, 2, 2] + run.u[:, 3] @ [0.5, 0.5, 0.5, -1]
    assert run.summary["bill"] == pytest.approx(bill + run.x[:, 4] @ [0, 0.7, -0.4, -0.4, -0.4])
