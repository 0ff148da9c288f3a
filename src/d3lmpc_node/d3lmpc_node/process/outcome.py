"""How a process tells its launcher why it ended."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from d3lmpc_core.atomic_write import write_atomically

# This environment variable is set where a launcher will tell the user of a process's error.
LAUNCHER = "D3LMPC_LAUNCHER"


@dataclass
class Outcome:
    """Neither `finished` nor an `error` means that a signal stopped the process."""

    finished: bool = False
    error: str = ""
    exit_status: int = 0
    # The subsystem and its leak, if the error is that it is not localizable.
    leak: tuple[str, float] | None = None
    # Entries for the run's summary.
    summary: dict[str, Any] = field(default_factory=dict)

    def write(self, state: Path) -> bool:
        """False if it cannot, as when the run has ended and taken its folder along."""
        try:
            write_atomically(_path(state), json.dumps(asdict(self)).encode(), durable=False)
        except OSError:
            return False
        return True

    @classmethod
    def read(cls, state: Path) -> "Outcome | None":
        """None if the process had no time to say."""
        try:
            return cls(**json.loads(_path(state).read_bytes()))
        except FileNotFoundError:
            return None

    @staticmethod
    def forget(state: Path) -> None:
        _path(state).unlink(missing_ok=True)


def _path(state: Path) -> Path:
    return state.with_suffix(".outcome")
