"""Steps the controllers of a whole network in one process."""

import logging
from collections.abc import Iterator

from d3lmpc_core.errors import RunError
from d3lmpc_core.messages import Commands, Notice
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.runtime.controller import Controller

_log = logging.getLogger("d3lmpc")


class InProcessLoop:
    """Drives a controller whose group is the whole network. No deadline ever passes."""

    def __init__(self, controller: Controller) -> None:
        self.controller, self.applied = controller, controller.output.applied
        controller.output.share_limits(plant_waits=True)
        self.next_step = 0

    def learning(self) -> Iterator[int]:
        """Learn, counting the pieces of work done: about one for each subsystem."""
        while self.controller.planner is None:
            self._require_work(0.0)
            self._poll(0.0)
            yield self.controller.progress

    @property
    def figures(self) -> dict[str, Floats]:
        planner = self.controller.planner
        return {} if planner is None else planner.solver.figures

    def step(self, x: Floats, step: int | None = None) -> Commands:
        """Answer the stacked measurements `x` of `step`, by default the next one."""
        self.next_step = self.next_step if step is None else step
        now = self.next_step * self.controller.group.settings.period
        self.controller.measure_all(self.next_step, x, now)
        self.next_step += 1
        while (commands := self._poll(now)) is None:
            self._require_work(now)
        return commands

    def _require_work(self, now: float) -> None:
        if self.controller.wake_time(now) > now:
            raise RunError("the controllers have nothing to work on; is the recording complete?")

    def _poll(self, now: float) -> Commands | None:
        commands = None
        for output in self.controller.poll(now):
            if isinstance(output, Commands):
                commands = output
            elif isinstance(output, Notice):
                _log.warning("%s: %s", *output)
        return commands
