"""The one record of who is missing."""

from collections.abc import Collection, Iterable


class Liveness:
    """Whoever was waited for in vain is not waited for again, until a message of that kind comes.

    The kinds stay apart, since a restarted node sends shares long before it iterates.
    """

    def __init__(self) -> None:
        # Members' states in lock-step, neighbours' shares, and partners' iterates.
        self.no_state: set[str] = set()
        self.no_share: set[str] = set()
        self.no_iterate: set[str] = set()
        # The steps in a row without a valid reading, and with one for those that no model holds.
        self.absent_for: dict[str, int] = {}
        self.present_for: dict[str, int] = {}

    def count_step(self, missing: Collection[str], unmodelled: Iterable[str]) -> None:
        self.absent_for = {i: self.absent_for.get(i, 0) + 1 for i in missing}
        present = (i for i in unmodelled if i not in missing)
        self.present_for = {i: self.present_for.get(i, 0) + 1 for i in present}
