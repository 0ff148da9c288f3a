"""The launch description behind every launch file. It needs ROS 2's `launch` package."""

import signal
import sys
from functools import partial
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    ExecuteProcess,
    OpaqueFunction,
    RegisterEventHandler,
)
from launch.event_handlers import OnShutdown
from launch.events import matches_action
from launch.events.process import ShutdownProcess

from d3lmpc.launcher.options import described_arguments, split_arguments
from d3lmpc.launcher.plan import Process
from d3lmpc.launcher.run import Run
from d3lmpc.progress import show_notes
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import D3lmpcError

__all__ = ["launch_description"]


def launch_description(source: str | None = None) -> LaunchDescription:
    """For a generated topology or a scenario file; by default the argument `scenario`."""
    declared = [
        DeclareLaunchArgument(name, default_value="", description=text)
        for name, text in described_arguments().items()
    ]
    if source is None:
        declared.insert(0, DeclareLaunchArgument("scenario", description="The scenario file."))
    return LaunchDescription([*declared, OpaqueFunction(function=partial(_start, source))])


def _start(source: str | None, context: LaunchContext) -> list[Any]:
    show_notes()
    given = context.launch_configurations
    arguments = {
        name: value
        for name, value in given.items()
        if value != "" and (name in described_arguments() or _is_key(name))
    }
    # Included in another launch file, unknown arguments and the exit status are that file's.
    alone = "d3lmpc" in sys.argv[1:] and "launch" in sys.argv[1:2]
    try:
        if alone:
            arguments |= split_arguments(
                w for w in context.argv if not w.startswith("launch-prefix")
            )
        arguments.pop("scenario", None)
        return _Watcher(Run(source or given["scenario"], arguments), alone).actions()
    except D3lmpcError as error:
        if not alone:
            raise
        print(f"error: {error}", file=sys.stderr, flush=True)
        raise SystemExit(error.exit_status) from None


def _is_key(name: str) -> bool:
    return "." in name and name.split(".")[0] in Scenario.model_fields


class _Watcher:
    """Passes the events of `launch` on to the run."""

    def __init__(self, run: Run, alone: bool) -> None:
        self._run, self._alone = run, alone
        self._running = {
            process.name: ExecuteProcess(
                cmd=process.command,
                name=process.name,
                additional_env=run.environment,
                output="screen",
                on_exit=partial(self._exited, process),
            )
            for process in run.processes
        }
        self._stopping = False

    def actions(self) -> list[Any]:
        stopped = OnShutdown(on_shutdown=lambda *_: self._run.interrupt())
        return [RegisterEventHandler(stopped), *self._running.values()]

    def _exited(self, process: Process, event: Any, context: LaunchContext) -> list[Any]:
        over = self._run.note_exit(process, event.returncode)
        del self._running[process.name]
        if not self._running:
            status = self._run.finish()
            if status and self._alone:
                raise SystemExit(status)
            if status not in (0, 128 + signal.SIGINT):
                raise RuntimeError(f"the d3lmpc run failed; see {self._run.folder}")
        if not over or self._stopping or context.is_shutdown:
            return []
        # Only this run's processes: a launch file that includes it may have others.
        self._stopping = True
        return [
            EmitEvent(event=ShutdownProcess(process_matcher=matches_action(action)))
            for action in self._running.values()
        ]
