"""Ties every process of a run to that run, even one that was restarted by hand."""

import fcntl
import os
from pathlib import Path
from typing import BinaryIO

from d3lmpc_core.errors import RunError


def hold_lifeline(path: Path) -> BinaryIO:
    """The run lasts until this file is closed, or its holder dies."""
    stream = path.open("wb")
    fcntl.flock(stream, fcntl.LOCK_EX)
    return stream


def is_held(path: Path) -> bool:
    """Whether a lifeline, or a folder, is locked by a live process."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError:
        return False
    try:
        return _is_locked(descriptor)
    finally:
        os.close(descriptor)


class Lifeline:
    """It keeps the file open, so a later run in the same folder cannot pass for this one."""

    def __init__(self, path: Path) -> None:
        try:
            self._stream = path.open("rb")
        except OSError as error:
            raise RunError(f"the run of this process is gone: {path}: {error.strerror}") from None

    def is_cut(self) -> bool:
        return not _is_locked(self._stream.fileno())


def _is_locked(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False
