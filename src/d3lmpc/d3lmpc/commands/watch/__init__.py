"""`d3lmpc watch`: a live table of a running stack. It only listens, to `/diagnostics`."""

import contextlib
import sys
import time

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rich.live import Live

from d3lmpc.commands import terminal
from d3lmpc.commands.onlooker import onlooker
from d3lmpc.commands.watch.board import Board
from d3lmpc_core.errors import RunError

_REFRESH_SECONDS = 0.5
# For a single table: the longest wait for a first word, and the quiet after the last newcomer.
_FINDING_SECONDS, _GATHERING_SECONDS = 10.0, 2.5
# Best effort, so that a stalled terminal cannot hold a controller up.
_DIAGNOSTICS = QoSProfile(depth=1000, reliability=ReliabilityPolicy.BEST_EFFORT)


def watch(namespace: str, on_loopback: bool, once: bool) -> int:
    board, console = Board(namespace), terminal.console()
    with onlooker("watch", on_loopback) as own:
        own.node.create_subscription(
            DiagnosticArray,
            "/diagnostics",
            lambda message: board.hear(message, time.monotonic()),
            _DIAGNOSTICS,
        )
        if once or not sys.stdout.isatty():
            own.listen(_FINDING_SECONDS, lambda: bool(board.rows))
            known = 0
            while known < len(board.rows):
                known = len(board.rows)
                own.listen(_GATHERING_SECONDS)
            if not board.rows:
                raise RunError(terminal.plain(board.absence()).plain)
            console.print(board.render(time.monotonic()))
            return 0
        with (
            contextlib.suppress(KeyboardInterrupt),
            Live(console=console, screen=True, auto_refresh=False) as live,
        ):
            while True:
                live.update(board.render(time.monotonic(), console.height), refresh=True)
                own.listen(_REFRESH_SECONDS)
    return 0
