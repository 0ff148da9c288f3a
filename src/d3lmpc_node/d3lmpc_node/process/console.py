"""Keeps a real-time process alive and on time, whatever becomes of its terminal or its output."""

import os
import signal
import stat
import sys
from contextlib import suppress
from typing import Any, TextIO


def outlive_console() -> None:
    """From now on, output that cannot be written at once is lost, and nothing else is."""
    if _has_terminal():
        # Children inherit this. Without a terminal, the signal is somebody's request to stop.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    sys.stdout, sys.stderr = _Lossy(sys.stdout), _Lossy(sys.stderr)
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.isatty(descriptor) or stat.S_ISFIFO(os.fstat(descriptor).st_mode):
                # Opened anew, since the shell shares the flags of what it handed down.
                flags = os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY
                own = os.open(f"/proc/self/fd/{descriptor}", flags)
                os.dup2(own, descriptor)
                os.close(own)


def _has_terminal() -> bool:
    with suppress(OSError):
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK))
        return True
    return any(map(os.isatty, range(3)))


class _Lossy:
    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with suppress(OSError):
            if self._stream is not None:
                self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            if self._stream is not None:
                self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)
