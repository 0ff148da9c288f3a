"""A folder in memory for what a run's processes tell each other, whatever becomes of the disk."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from d3lmpc_node.process.lifeline import is_held

_MEMORY = Path("/dev/shm")
_PREFIX = "d3lmpc-run-"


@contextmanager
def runtime_folder() -> Iterator[Path]:
    """It also removes those that killed launchers have left."""
    parent = _MEMORY if os.access(_MEMORY, os.W_OK) else Path(tempfile.gettempdir())
    for left in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            if left.lstat().st_uid == os.getuid() and not is_held(left):
                shutil.rmtree(left)
    # It gets its name only once it is locked.
    folder = Path(tempfile.mkdtemp(prefix=f".{_PREFIX}", dir=parent))
    lock = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        folder = folder.rename(parent / folder.name.removeprefix("."))
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        os.close(lock)
