"""The launch description behind every launch file. It needs `launch` and `launch_ros`."""

import signal
import sys
from functools import partial
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import (
    DeclareLaunchArgument,
    EmitEvent,
    OpaqueFunction,
    RegisterEventHandler,
    TimerAction,
)
from launch.event_handlers import OnShutdown
from launch.events import matches_action
from launch.events.process import ShutdownProcess
from launch_ros.actions import Node

from d3lmpc.launcher.launch_arguments import ShownArgument, own_arguments
from d3lmpc.launcher.plan import PlannedProcess
from d3lmpc.launcher.run import Run
from d3lmpc.progress import show_notes
from d3lmpc.scenario.arguments import default_arguments, described_arguments, split_arguments
from d3lmpc_core.errors import D3lmpcError
from d3lmpc_core.topics import topic
from d3lmpc_node.process.console import outlive_console

__all__ = ["launch_description"]


def launch_description(source: str | None = None) -> LaunchDescription:
    """A whole run, to return from a launch file or to add to one.

    Args:
        source: A scenario file or a generated topology; by default the argument `scenario`.

    Returns:
        A description that takes the arguments of `d3lmpc launch`. A wrong one raises
        `InputError` when it is launched.
    """
    defaults = default_arguments(source)
    declared = [
        ShownArgument(name, default_value=defaults[name], description=text)
        for name, text in described_arguments().items()
    ]
    if source is None:
        declared.insert(0, DeclareLaunchArgument("scenario", description="The scenario file."))
    return LaunchDescription([*declared, OpaqueFunction(function=partial(_start, source))])


def _start(source: str | None, context: LaunchContext) -> list[Any]:
    show_notes()
    given, arguments = context.launch_configurations, own_arguments(context)
    # Included in another launch file, unknown arguments and the exit status are that file's.
    alone = "d3lmpc" in sys.argv[1:] and "launch" in sys.argv[1:2]
    try:
        if alone:
            arguments |= split_arguments(
                w for w in context.argv if not w.startswith("launch-prefix")
            )
        arguments.pop("scenario", None)
        pushed = given.get("ros_namespace")
        if pushed and not arguments.get("namespace", "/").startswith("/"):
            arguments["namespace"] = topic(pushed, arguments["namespace"])
        run = Run(source or given["scenario"], arguments)
        if alone and run.is_realtime:
            outlive_console()
        return _Watcher(run, alone).actions(context)
    except D3lmpcError as error:
        if not alone:
            raise
        print(f"error: {error}", file=sys.stderr, flush=True)
        raise SystemExit(error.exit_status) from None


class _Watcher:
    """Passes the events of `launch` on to the run."""

    def __init__(self, run: Run, alone: bool) -> None:
        self._run, self._alone = run, alone
        self._running: dict[str, Any] = {}
        self._stopping = False

    def actions(self, context: LaunchContext) -> list[Any]:
        stopped = OnShutdown(on_shutdown=lambda *_: self._run.interrupt())
        nodes = [self._node(process, context) for process in self._run.processes]
        return [RegisterEventHandler(stopped), *nodes]

    def _node(self, process: PlannedProcess, context: LaunchContext) -> Node:
        self._run.note_start(process)
        executable, *arguments = process.command
        asked = context.launch_configurations.get("sigterm_timeout", 0)
        self._running[process.name] = Node(
            executable=executable,
            arguments=arguments,
            exec_name=process.name,
            namespace=self._run.namespace,
            additional_env=self._run.environment,
            output="screen",
            on_exit=partial(self._exited, process),
            sigterm_timeout=str(max(self._run.seconds_to_stop(process), float(asked))),
        )
        return self._running[process.name]

    def _restart(self, process: PlannedProcess, context: LaunchContext) -> list[Any]:
        return [] if self._run.over else [self._node(process, context)]

    def _exited(self, process: PlannedProcess, event: Any, context: LaunchContext) -> list[Any]:
        pause = self._run.note_exit(process, event.returncode)
        del self._running[process.name]
        if pause is not None:
            restart = OpaqueFunction(function=partial(self._restart, process))
            return [TimerAction(period=pause, actions=[restart])]
        if not self._running:
            status = self._run.finish()
            if status and self._alone:
                raise SystemExit(status)
            if status not in (0, 128 + signal.SIGINT):
                raise RuntimeError(f"the d3lmpc run failed; see {self._run.folder}")
        if not self._run.over or self._stopping or context.is_shutdown:
            return []
        # Only this run's processes: a launch file that includes it may have others.
        self._stopping = True
        return [
            EmitEvent(event=ShutdownProcess(process_matcher=matches_action(action)))
            for action in self._running.values()
        ]
