"""What the user's log calls each signal, to be shown beside its name."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from d3lmpc_core.errors import DataError

# Not an entry such as s0.x0.max, and not one that already has its heading.
_SIGNAL = re.compile(r"(?<![\w./])\w+\.[xud]\d+\b(?!\.\w| \()")


class Headings(dict[str, Sequence[str]]):
    """A heading and a unit by signal. Either may be empty."""

    def label(self, signal: str) -> str:
        """Such as "s0.x0 (Flow, l/min)"."""
        own = ", ".join(filter(None, self.get(signal, ())))
        return f"{signal} ({own})" if own else signal

    def added_to(self, text: str) -> str:
        """At the first mention of each signal."""
        seen: set[str] = set()

        def labelled(match: re.Match[str]) -> str:
            is_new = match[0] not in seen and self.label(match[0]) not in text
            seen.add(match[0])
            return self.label(match[0]) if is_new else match[0]

        return _SIGNAL.sub(labelled, text) if self else text

    @contextmanager
    def in_errors(self) -> Iterator[None]:
        try:
            yield
        except DataError as error:
            error.args = (self.added_to(str(error)),)
            raise
