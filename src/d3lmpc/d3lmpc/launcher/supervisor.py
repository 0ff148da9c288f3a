"""`d3lmpc launch`: runs the processes of a run as children, where ROS 2 has no `launch`."""

import math
import os
import signal
import subprocess
import time

from d3lmpc.launcher.plan import PlannedProcess
from d3lmpc.launcher.run import Run
from d3lmpc_node.process.console import outlive_console
from d3lmpc_node.process.signals import collect_stop_signals

_POLL_SECONDS = 0.02


def supervise(run: Run) -> int:
    """Returns the exit status once no child is left."""
    if run.is_realtime:
        outlive_console()
    signals = collect_stop_signals()
    children: dict[str, subprocess.Popen[bytes]] = {}
    due = {process.name: 0.0 for process in run.processes}
    try:
        while not run.over:
            for process in run.processes:
                name = process.name
                if time.monotonic() >= due.get(name, math.inf) and not run.over:
                    del due[name]
                    children[name] = _start(run, process)
                elif name in children and (code := children[name].poll()) is not None:
                    del children[name]
                    if (pause := run.note_exit(process, code)) is not None:
                        due[name] = time.monotonic() + pause
            time.sleep(_POLL_SECONDS)
            if signals:
                run.interrupt()
    finally:
        _stop(list(children.values()), max(map(run.seconds_to_stop, run.processes)))
    return run.finish()


def _start(run: Run, process: PlannedProcess) -> subprocess.Popen[bytes]:
    run.note_start(process)
    # In a group of their own, children hear of Ctrl-C from here and not from the terminal.
    return subprocess.Popen(
        run.command(process),
        env=os.environ | run.environment,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
    )


def _stop(children: list[subprocess.Popen[bytes]], seconds: float) -> None:
    for child in children:
        child.terminate()
        # A paused process must run to send its safe inputs.
        child.send_signal(signal.SIGCONT)
    deadline = time.monotonic() + seconds
    for child in children:
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
