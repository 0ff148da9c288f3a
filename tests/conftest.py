import logging
import os

# Before NumPy loads: the matrices are small, and threads would only compete for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

pytest.register_assert_rewrite("support")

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
def peer(d3lmpc):
    """A ROS node of the test's own, on loopback in the domain of `d3lmpc`."""
    from support.peer import Peer

    with Peer(d3lmpc.folder, d3lmpc.domain) as node:
        yield node
