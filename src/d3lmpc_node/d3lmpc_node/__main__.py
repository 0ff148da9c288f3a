"""`python -m d3lmpc_node MODULE FILE [--ros-args ...]` runs one process of a run.

FILE holds its environment and parameters, so the same command also restarts it by hand.
"""

import contextlib
import gc
import importlib
import json
import os
import sys
import tempfile
from pathlib import Path

from d3lmpc_core.errors import D3lmpcError, RunError
from d3lmpc_core.topics import DEFAULT_NAMESPACE
from d3lmpc_node.migration import migrate
from d3lmpc_node.process.console import outlive_console
from d3lmpc_node.process.installation import require_ros
from d3lmpc_node.process.lifeline import Lifeline
from d3lmpc_node.process.signals import collect_stop_signals, ignore_stop_signals


def main(module: str, file: str, *ros_arguments: str) -> int:
    # Before the slow imports: an early Ctrl-C must be quiet, and BLAS reads its variables once.
    signals = collect_stop_signals()
    try:
        content = json.loads(Path(file).read_text(encoding="utf-8"))
    except OSError as error:
        raise RunError(f"cannot read {file}: {error.strerror}") from None
    for key, value in content["environment"].items():
        if value is None:
            os.environ.pop(key, None)
        else:
            os.environ[key] = value
    if content["batch"] and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # A sender then finishes its burst of messages before the receivers get its core.
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    if not content["batch"]:
        outlive_console()
    lifeline = Lifeline(Path(content["lifeline"])) if "lifeline" in content else None
    if lifeline is not None and lifeline.is_cut():
        raise RunError(f"the run of {file} has ended; launch a new one")
    # Imports leave little garbage, and searching their objects for it slows the start and the end.
    gc.disable()
    require_ros()

    from d3lmpc_node.process.loop import Process

    module, parameters = migrate(module, content["parameters"])
    start = importlib.import_module(module).start
    gc.freeze()
    gc.enable()
    # Only now: a frozen process would keep its nodes for good, and DDS its shared-memory files.
    namespace = content.get("namespace", DEFAULT_NAMESPACE)
    if not _can_log():
        ros_arguments += ("--ros-args", "--disable-external-lib-logs")
    process = Process(Path(content.get("state", file)), signals, ros_arguments, namespace, lifeline)
    status = process.run(start, parameters)
    ignore_stop_signals()
    return status


def _can_log() -> bool:
    """ROS does not start without its log file."""
    if (folder := os.environ.get("ROS_LOG_DIR")) is None:
        return True
    try:
        Path(folder).mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, buffering=0) as trial:
            trial.write(b"\n")
    except OSError:
        return False
    return True


if __name__ == "__main__":
    try:
        sys.exit(main(*sys.argv[1:]))
    except D3lmpcError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
