"""Gives each step of an external plant a row of its own, even if its counter goes back."""

from dataclasses import dataclass


@dataclass
class _Sender:
    # Which of the plant's counts it is on, and its last two steps there.
    count: int
    last: int = -1
    before: int = -1


class Numbering:
    """Rows are the plant's steps until it counts anew. Then they count on, after a gap."""

    def __init__(self, lockstep: bool) -> None:
        self._lockstep = lockstep
        self._offsets = [0]
        self._senders: dict[str, _Sender] = {}

    @property
    def offset(self) -> int:
        """From the plant's present count to rows."""
        return self._offsets[-1]

    def stray_row(self, sender: str, step: int) -> int | None:
        """The sender's last row, if `step` shows that to have been a stray far ahead."""
        own = self._senders.get(sender)
        if own is None or not (self._lockstep and own.before < step < own.last):
            return None
        row, own.last = self.row_of(sender, own.last), own.before
        return row

    def advance(self, sender: str, step: int) -> int:
        """The row of a sender's next report. Each sender's come in the order of its steps."""
        own = self._senders.setdefault(sender, _Sender(len(self._offsets) - 1))
        if step <= own.last:
            if own.count == len(self._offsets) - 1:
                newest = max(self.row_of(name, s.last) for name, s in self._senders.items())
                self._offsets.append(newest + 2 - step)
            own.count, own.last = own.count + 1, step - 1
        own.before, own.last = own.last, step
        return self.row_of(sender, step)

    def row_of(self, sender: str, step: int) -> int:
        own = self._senders.get(sender)
        return step + self._offsets[own.count if own else -1]
