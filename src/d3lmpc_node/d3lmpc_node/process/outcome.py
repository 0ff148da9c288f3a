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

    def write(self, parameter_file: Path) -> None:
        write_atomically(_path(parameter_file), json.dumps(asdict(self)).encode())

    @classmethod
    def read(cls, parameter_file: Path) -> "Outcome | None":
        """None if the process had no time to say."""
        path = _path(parameter_file)
        return cls(**json.loads(path.read_bytes())) if path.exists() else None

    @staticmethod
    def forget(parameter_file: Path) -> None:
        _path(parameter_file).unlink(missing_ok=True)


def _path(parameter_file: Path) -> Path:
    return parameter_file.with_suffix(".outcome")
