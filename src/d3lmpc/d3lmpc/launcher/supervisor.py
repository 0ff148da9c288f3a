"""`d3lmpc launch`: runs the processes of a run as children, where ROS 2 has no `launch`."""

import os
import signal
import subprocess
import time

from d3lmpc.launcher.run import Run

_POLL_SECONDS = 0.02
# Time to end in good order before being killed. Many processes need longer.
_GRACE_SECONDS = 3.0
_GRACE_SECONDS_EACH = 0.15


def supervise(run: Run) -> int:
    """Returns the exit status once no child is left."""
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda caught, _: signals.append(caught))
    children: dict[str, subprocess.Popen[bytes]] = {}
    try:
        for process in run.processes:
            # In a group of their own, children hear of Ctrl-C from here and not from the terminal.
            children[process.name] = subprocess.Popen(
                process.command,
                env=os.environ | run.environment,
                stdin=subprocess.DEVNULL,
                start_new_session=True,
            )
        running, over = list(run.processes), False
        while not over:
            time.sleep(_POLL_SECONDS)
            if signals:
                run.interrupt()
                break
            for process in running.copy():
                if (code := children[process.name].poll()) is not None:
                    running.remove(process)
                    over = run.note_exit(process, code)
    finally:
        _stop(list(children.values()))
    return run.finish()


def _stop(children: list[subprocess.Popen[bytes]]) -> None:
    for child in children:
        child.terminate()
        # A paused process must run to send its safe inputs.
        child.send_signal(signal.SIGCONT)
    deadline = time.monotonic() + _GRACE_SECONDS + _GRACE_SECONDS_EACH * len(children)
    for child in children:
        try:
            child.wait(max(deadline - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            child.kill()
            child.wait()
