"""`python -m d3lmpc_node MODULE FILE` runs one process of a run.

FILE holds its environment and parameters, so the same command also restarts it by hand.
"""

import contextlib
import importlib
import json
import os
import signal
import sys
from pathlib import Path

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def main(module: str, file: str) -> int:
    # Before the slow imports: an early Ctrl-C must be quiet, and BLAS reads its variables once.
    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda caught, _: signals.append(caught))
    content = json.loads(Path(file).read_text(encoding="utf-8"))
    for key, value in content["environment"].items():
        if value is None:
            os.environ.pop(key, None)
        else:
            os.environ[key] = value
    if content["batch"] and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # A sender then finishes its burst of messages before the receivers get its core.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

    from d3lmpc_node.process import Process

    start = importlib.import_module(module).start
    status = Process(Path(file), signals).run(start, content["parameters"])
    # Python drops its handlers while it exits, when a signal would pass for a crash.
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    return status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:3]))
