"""When a member calls for relearning, and when it gives up."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.model_store import ModelStore

# A subsystem has appeared after so many readings in a row, and is gone after so many missing.
_APPEARED_STEPS, _GONE_STEPS = 10, 100
MOST_TRIES = 3
PAUSE_STEPS = 100
# After so many steps with no cause, the tries count from zero again.
_QUIET_STEPS = 200

ASKED = "it was asked to"
MISMATCH = "it no longer behaves as in its data"
BEHIND = "its neighbours have newer responses"


class Request(NamedTuple):
    cause: str
    step: int
    # 0 where a member only catches up with its neighbours.
    generation: int


@dataclass
class _Record:
    tries: int = 0
    pause: int = 0
    quiet: int = 0


class Attendance:
    """Follows the readings of the members and their direct neighbours."""

    def __init__(self, group: Group, store: ModelStore) -> None:
        self._group, self._store = group, store
        graph = group.network.graph
        self._near = {j for i in group.members for j in (i, *graph.pred[i], *graph.succ[i])}
        self.remote = group.network.ordered(self._near - group.index.keys())
        # For those that are missing or left out: the steps in a row with a reading, or less those
        # without.
        self.streaks: dict[str, int] = {}

    def observe(self, missing: Collection[str], left_out: Iterable[str]) -> None:
        before = self.streaks
        self.streaks = {i: max(before.get(i, 0), 0) + 1 for i in left_out if i in self._near}
        self.streaks |= {i: min(before.get(i, 0), 0) - 1 for i in missing}

    def causes(self) -> dict[str, str]:
        group, causes = self._group, {}
        for other, streak in self.streaks.items():
            if -_GONE_STEPS < streak < _APPEARED_STEPS:
                continue
            graph = group.network.graph
            for name in group.index.keys() & {other, *graph.succ[other], *graph.pred[other]}:
                known = other not in self._store[name].dataset.left_out
                expected = other in group.settings.optional
                if streak > 0 and not known:
                    causes[name] = f"{other} has appeared"
                elif streak < 0 and known and (expected or group.policies[name].relearns):
                    causes[name] = f"{other} is gone"
        return causes


class Requests:
    """`open` holds the members' calls. A cause that persists gets `MOST_TRIES`, with pauses."""

    def __init__(self) -> None:
        self.open: dict[str, Request] = {}
        self._records: dict[str, _Record] = {}

    @property
    def pending(self) -> bool:
        return bool(self._records)

    def reset(self, name: str) -> None:
        self._records.pop(name, None)

    def due(self, causes: Collection[str]) -> list[str]:
        """Call once a step with the members that have a cause. Returns those that may call."""
        for name, record in list(self._records.items()):
            record.pause -= 1
            record.quiet = 0 if name in causes or name in self.open else record.quiet + 1
            if record.quiet > _QUIET_STEPS:
                del self._records[name]
        records = {name: self._records.get(name, _Record()) for name in causes}
        return [
            name
            for name, record in records.items()
            if name not in self.open and record.tries < MOST_TRIES and record.pause <= 0
        ]

    def begin(self, name: str, call: Request) -> None:
        self.open[name] = call
        self._records.setdefault(name, _Record()).tries += 1

    def fail(self, name: str, hopeless: bool) -> bool:
        """Returns whether the member will try again."""
        call, record = self.open.pop(name), self._records.setdefault(name, _Record())
        record.pause = PAUSE_STEPS
        if hopeless and call.cause != ASKED:
            record.tries = MOST_TRIES
        return record.tries < MOST_TRIES and call.cause != ASKED
