import logging
import os

# Before NumPy loads: the matrices are small, and threads would only compete for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

pytest.register_assert_rewrite("support")

from d3lmpc.launcher.dds import loopback_environment  # noqa: E402
from support.command import Command, free_domain  # noqa: E402


@pytest.fixture(autouse=True)
def _plain_logging():
    """`main` sets the logger up for a terminal, which must not outlast its test."""
    yield
    logger = logging.getLogger("d3lmpc")
    logger.handlers, logger.propagate = [], True
    logger.setLevel(logging.NOTSET)


@pytest.fixture
def d3lmpc(tmp_path):
    """Runs the real command in an empty folder, on a ROS domain of its own."""
    with free_domain() as domain:
        command = Command(tmp_path, domain)
        yield command
        command.stop_all()


@pytest.fixture
def loopback(d3lmpc, monkeypatch):
    """Keeps the test's own ROS nodes on loopback, in the domain of `d3lmpc`.

    It gives that environment, for other processes.
    """
    own = {"ROS_DOMAIN_ID": str(d3lmpc.domain), "ROS_LOG_DIR": str(d3lmpc.folder)}
    for key, value in (loopback_environment(d3lmpc.folder, d3lmpc.domain, 16) | own).items():
        monkeypatch.delenv(key, raising=False)
        if value is not None:
            monkeypatch.setenv(key, value)
    return dict(os.environ)


@pytest.fixture
def peer(loopback):
    """A ROS node of the test's own."""
    from support.peer import Peer

    with Peer() as node:
        yield node


@pytest.fixture
def modbus():
    """Modbus servers on loopback, and the side of the bridge that talks to them."""
    from support.modbus_rig import ModbusRig

    with ModbusRig() as rig:
        yield rig
