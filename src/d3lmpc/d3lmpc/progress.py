"""Shows how far long work has come, and what it notes on the way."""

import logging
import sys
import time
from typing import Never

from tqdm import tqdm

_LINE_SECONDS, _LONGEST_SECONDS = 5.0, 3600.0


def show_notes() -> None:
    """Print the notes and warnings of the `d3lmpc` logger."""

    def label(record: logging.LogRecord) -> bool:
        record.label = "warning" if record.levelno > logging.INFO else "note"
        return True

    handler, logger = logging.StreamHandler(), logging.getLogger("d3lmpc")
    handler.addFilter(label)
    handler.setFormatter(logging.Formatter("%(label)s: %(message)s"))
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)


class Progress:
    """A bar on a terminal. Elsewhere, such as under `ros2 launch`, a line now and then."""

    def __init__(self) -> None:
        self._label = ""
        self._bar: tqdm[Never] | None = None
        self._printed_at, self._interval = 0.0, _LINE_SECONDS

    def say(self, text: str) -> None:
        """In place of a count, while there is nothing to count."""
        self.show(text, None, None)

    def show(self, label: str, done: int | None, total: int | None) -> None:
        changed, self._label = label != self._label, label
        if sys.stderr.isatty():
            if changed or self._bar is None:
                self.close()
                form = "{desc}" if done is None else None
                self._bar = tqdm(desc=label, total=total, unit="", leave=False, bar_format=form)
            self._bar.update((done or 0) - self._bar.n)
        elif changed or time.monotonic() > self._printed_at + self._interval:
            count = "" if done is None else f": {done}" + f"/{total}" * bool(total)
            print(label + count, file=sys.stderr, flush=True)
            self._printed_at = time.monotonic()
            # Work with no end is told of ever more seldom, or it would fill a journal.
            longer = min(2 * self._interval, _LONGEST_SECONDS)
            self._interval = _LINE_SECONDS if changed or total else longer

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
