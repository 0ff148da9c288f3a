"""What a process leaves for its next start within the same run."""

import contextlib
import json
from pathlib import Path
from typing import Any

from d3lmpc_core.atomic_write import write_atomically


class Checkpoint:
    """`content` is empty at a process's first start."""

    def __init__(self, state: Path | None) -> None:
        self._path = state and state.with_suffix(".live")
        self.content: dict[str, Any] = {}
        if self._path is not None and self._path.exists():
            self.content = json.loads(self._path.read_bytes())

    def save(self, **entries: Any) -> None:
        self.content = self.content | entries
        if self._path is not None:
            # It must outlast the process, not the machine, and a command may be due.
            write_atomically(self._path, json.dumps(self.content).encode(), durable=False)

    def update(self, **entries: Any) -> None:
        """Save them if they have changed. A process can start without, so this never fails."""
        if not entries.items() <= self.content.items():
            with contextlib.suppress(OSError):
                self.save(**entries)
