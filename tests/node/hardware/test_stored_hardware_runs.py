"""The restart files of format 1 for a bridge and its stand-in."""

import socket

import numpy as np
import pytest

from support.command import wait_for
from support.stored_run import FORMAT_1, StoredRun


@pytest.mark.parametrize(
    ("kind", "low", "high"),
    [("joints", -2, 1.5), pytest.param("modbus", -10, 8, marks=pytest.mark.alone)],
)
def test_stored_restart_commands_record_learn_and_control(d3lmpc, kind, low, high):
    run = StoredRun(d3lmpc, FORMAT_1 / kind)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        port = reserved.getsockname()[1]
        monitor = run.restart("monitor", "d3lmpc.launcher.bridge_monitor")
        others = [
            run.restart("stand_in", "d3lmpc.launcher.stand_in", port),
            run.restart("bridge", "d3lmpc_node.bridge", port),
            run.restart("controllers0", "d3lmpc_node.host"),
        ]

        def has_ended():
            assert all(own.process.poll() is None for own in others), [o.output for o in others]
            return monitor.process.poll() is not None

        wait_for(has_ended)
    assert monitor.wait() == 0, monitor.output
    assert others[1].interrupt() == 0, others[1].output
    assert "did not confirm" not in others[1].output

    # A step that a busy machine made the bridge miss has no input.
    dithered, planned = (u[np.isfinite(u)] for u in (run.columns(".u", "log.csv"), run.u))
    assert len(set(dithered)) > 25
    assert len(set(planned)) > 10
    assert low <= planned.min() <= planned.max() <= high
    assert run.columns("optimal", "steps.csv").sum() > 10
