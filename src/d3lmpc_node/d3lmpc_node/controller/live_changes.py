"""Keeps what was changed while running, so that a restart within the run does not undo it."""

import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.problem.group import Group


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
        objectives = {
            name: self.objectives.get(name, own) | no_start
            for name, own in parameters["objectives"].items()
        }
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
