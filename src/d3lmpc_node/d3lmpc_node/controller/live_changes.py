"""Keeps what was changed while running, so that a restart within the run does not undo it."""

import json
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.problem.group import Group

_SETPOINT = re.compile(r"x\d+")


class LiveChanges:
    """A file beside the process's parameters. It exists from the process's first start on."""

    def __init__(self, parameter_file: Path) -> None:
        self._path = parameter_file.with_suffix(".live")
        self.restarted = self._path.exists()
        content = json.loads(self._path.read_bytes()) if self.restarted else {}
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
            content = {"objectives": self.objectives, "inactive": self.inactive}
            # It must outlast the process, not the machine, and a command may be due.
            write_atomically(self._path, json.dumps(content).encode(), durable=False)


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
