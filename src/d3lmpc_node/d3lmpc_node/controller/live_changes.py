"""Keeps what was changed while running, so that a restart within the run does not undo it."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from d3lmpc_core.problem.group import Group
from d3lmpc_node.process.checkpoint import Checkpoint

_SETPOINT = re.compile(r"x\d+")


class LiveChanges:
    """They are in the process's checkpoint, which exists from its first start on."""

    def __init__(self, state: Path) -> None:
        self._checkpoint = Checkpoint(state)
        content = self._checkpoint.content
        self.restarted = bool(content)
        self.objectives: dict[str, Any] = content.get("objectives", {})
        self.inactive: list[str] | None = content.get("inactive")
        self._saved: dict[str, object] = {}

    def applied_to(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """The process's parameters, with the objectives that were in force when it died."""
        # Meanwhile the actuators have had the safe input.
        no_start = {"u_start": None} if self.restarted else {}
        objectives = {}
        for name, first in parameters["objectives"].items():
            objectives[name] = own = self.objectives.get(name, first) | no_start
            in_position = max(own.get("u_position", ()), default=-1) >= 0
            if in_position or parameters["settings"].get("accelerations"):
                objectives[name] = _without_new_reference(own, first)
        return parameters | {"objectives": objectives}

    def begin(self, group: Group) -> None:
        """The objectives as they stand now need no saving."""
        self._saved = dict(group.objectives)

    def save(self, group: Group, inactive: Collection[str]) -> None:
        changed = [name for name, own in group.objectives.items() if own is not self._saved[name]]
        if changed or sorted(inactive) != self.inactive:
            self.objectives |= {name: group.objectives[name].as_lists() for name in changed}
            self._saved, self.inactive = dict(group.objectives), sorted(inactive)
            self._checkpoint.save(objectives=self.objectives, inactive=self.inactive)


def _without_new_reference(live: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """A joint has stopped meanwhile, and must not catch up with a path that it was sent."""
    path, at_first = (
        {entry: rows for entry, rows in own["schedule"].items() if _SETPOINT.fullmatch(entry)}
        for own in (live, first)
    )
    if not path or path == at_first:
        return live
    rest = {entry: rows for entry, rows in live["schedule"].items() if entry not in path}
    return live | {"schedule": rest, "keeps_pose": True}
