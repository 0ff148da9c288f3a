"""References on a topic."""

import numpy as np
import pytest
from d3lmpc_msgs.msg import Reference, Setpoint

from support.outside_plant import OutsidePlant, write_log
from support.plants import learned_and_oracle, relative_error, swing


def test_a_reference_is_followed_and_counted_and_bad_ones_change_nothing(d3lmpc, peer):
    chain = swing(4)
    scenario = d3lmpc.scenario(
        topology={"n": 4},
        plant={"kind": "external"},
        data={"file": write_log(d3lmpc.folder / "log.csv", chain)},
    )
    run, plant = d3lmpc.start("launch", scenario, "processes:=2"), OutsidePlant(peer, chain)
    outlets = {
        i: peer.create_publisher(Reference, f"/d3lmpc/{i}/reference", 5) for i in plant.names
    }
    setpoint = peer.create_publisher(Setpoint, "/d3lmpc/s2/setpoint", 1)
    peer.until(lambda: all(o.get_subscription_count() for o in (*outlets.values(), setpoint)))

    def send(outlet, message):
        outlet.publish(message)
        peer.until(outlet.wait_for_all_acked)

    # The second message replaces the end of the first.
    path = np.column_stack([0.1 * np.arange(1, 9), np.full(8, 0.5)])
    send(outlets["s2"], Reference(step=3, x=[*path[:4].ravel(), 9.0, 9.0]))
    send(outlets["s2"], Reference(step=7, x=path[4:].ravel().tolist()))
    send(outlets["s0"], Reference(step=5, x=[np.nan, 0.0]))
    send(outlets["s1"], Reference(step=5, x=[1.0, 0.0, 1.0]))
    peer.until(lambda: run.output.count("reference ignored") == 2)
    inputs = [plant.step_in_lockstep() for _ in range(6)]
    send(outlets["s3"], Reference(step=1, x=[1.0, 0.0, 1.0, 0.0]))
    inputs += [plant.step_in_lockstep() for _ in range(8)]

    reference = {"reference": np.column_stack([np.arange(3, 11), path])}
    _, oracle = learned_and_oracle(chain, lambda i, _: reference if i == "s2" else {}, 14)
    assert relative_error(np.array(inputs), oracle.u) < 1e-3
    for complaint in ("s0 is not finite", "s1 needs rows of 2 numbers", "s3 is late"):
        assert f"the reference of {complaint}" in run.output

    # A set-point ends the reference.
    send(setpoint, Setpoint(x=[-1.0, 0.0]))
    for _ in range(4):
        plant.step_in_lockstep()
    run.wait_for_steps(17)
    assert run.interrupt() == 0
    aims = run.columns(".x", "setpoints.resolved.csv")
    assert (aims[:14, 4:6] == [[0, 0]] * 3 + path.tolist() + [path[-1].tolist()] * 3).all()
    assert aims[-1].tolist() == [0, 0, 0, 0, -1, 0, 0, 0]
    assert run.summary["cost"] == pytest.approx(((run.x - aims) ** 2).sum() + (run.u**2).sum())
