"""A process of controllers whose schedule or reference comes from a file."""

from collections.abc import Iterable
from typing import Any

from d3lmpc.scenario.follower import FileFollower, Source
from d3lmpc_node.controller import host
from d3lmpc_node.process.loop import Process

_POLL_SECONDS = 0.2


def start(process: Process, parameters: dict[str, Any]) -> None:
    follow(
        process, host.start(process, parameters), (Source(*own) for own in parameters["sources"])
    )


def follow(process: Process, running: host.Host, sources: Iterable[Source]) -> None:
    controller = running.controller
    followers = [FileFollower(own, controller.group, running.warn, whole=False) for own in sources]

    def poll() -> None:
        """Reading takes time, which a real-time step does not have."""
        if controller.planner is None or not controller.planner.solving:
            for follower in followers:
                follower.poll()

    def before_plan(step: int) -> None:
        for follower in followers:
            (follower.advance if controller.group.settings.realtime else follower.update)(step)

    if followers:
        poll()
        process.every(_POLL_SECONDS, poll)
        controller.before_plan = before_plan
