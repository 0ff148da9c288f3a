"""Ties every process of a run to that run, even one that was restarted by hand."""

import fcntl
from pathlib import Path
from typing import BinaryIO

from d3lmpc_core.errors import RunError


def hold_lifeline(path: Path) -> BinaryIO:
    """The run lasts until this file is closed, or its holder dies."""
    stream = path.open("wb")
    fcntl.flock(stream, fcntl.LOCK_EX)
    return stream


class Lifeline:
    """It keeps the file open, so a later run in the same folder cannot pass for this one."""

    def __init__(self, path: Path) -> None:
        try:
            self._stream = path.open("rb")
        except OSError as error:
            raise RunError(f"the run of this process is gone: {path}: {error.strerror}") from None

    def is_cut(self) -> bool:
        try:
            fcntl.flock(self._stream, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True
