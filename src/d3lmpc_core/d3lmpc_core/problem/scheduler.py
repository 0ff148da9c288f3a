"""Takes entries of a schedule from users. A bad one must not cost a running plant its input."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.capabilities import require_feature, require_own_inputs
from d3lmpc_core.problem.entries import Entry
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.schedule import contradiction, rows_from, with_entries
from d3lmpc_core.problem.user_values import as_numbers

# Names that are no entries are not remembered without end.
_MOST_REFUSED = 10_000


class FirstSteps(NamedTuple):
    """The steps of the first values: that of a reading, and that of a command."""

    measured: int
    inputs: int


class Scheduler:
    """Its methods return warnings. An entry gives one, and no more until it was good again."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._refused: set[str] = set()

    def offer(self, given: Mapping[str, Any], first: FirstSteps, present: int) -> list[str]:
        """Entries by their full names, each with a value for each step."""
        require_feature("schedules", self._group.settings)
        good: dict[str, dict[Entry, Floats]] = {}
        warnings = []
        for text, values in given.items():
            try:
                name, entry = self._entry(str(text))
                step = first.inputs if entry.kind == "u" else first.measured
                rows = rows_from(step, _checked(values, entry, text), present, text)
                good.setdefault(name, {})[entry] = rows
            except InputError as error:
                warnings += self.refuse(str(text), str(error))
        return warnings + self.take(good, present)

    def take(self, entries: Mapping[str, Mapping[Entry, Floats]], present: int) -> list[str]:
        """For some members, entries with a row [step, value] for each change."""
        group, warnings = self._group, []
        for name, new in entries.items():
            changed = with_entries(group.objectives[name], new, present)
            faults = {
                own: text for own in new if (text := self._fault(name, changed, own, present))
            }
            if faults:
                new = {own: rows for own, rows in new.items() if own not in faults}
                changed = with_entries(group.objectives[name], new, present)
            group.revisions.note(name, group.objectives[name], new, present)
            group.set_objective(name, changed)
            if self._refused:
                self._refused -= {f"{name}.{own}" for own in new}
            for own, text in faults.items():
                warnings += self.refuse(f"{name}.{own}", text)
        return warnings

    def refuse(self, entry: str, cause: str) -> list[str]:
        if entry in self._refused or len(self._refused) >= _MOST_REFUSED:
            return []
        self._refused.add(entry)
        return [f"schedule entry ignored, and the last good one holds: {cause}"]

    def _fault(self, name: str, objective: Objective, entry: Entry, present: int) -> str:
        try:
            if entry.kind == "u":
                require_own_inputs(f"{name}.{entry}", self._group.settings)
        except InputError as error:
            return str(error)
        return contradiction(name, objective, entry, present)

    def _entry(self, text: str) -> tuple[str, Entry]:
        name, _, rest = text.partition(".")
        if name not in self._group.index:
            raise InputError(
                f"{text!r:.60} is not of a subsystem, as in {self._group.members[0]}.x0"
            )
        return name, Entry.named(rest, name, self._group.network.sizes[name])


def _checked(given: Any, entry: Entry, text: str) -> Floats:
    values = as_numbers(given, text)
    if values.ndim > 1 or not values.size:
        raise InputError(f"{text} needs a number for each step, and has shape {values.shape}")
    if not entry.admits(values):
        raise InputError(f"{text} is not finite")
    return values.reshape(-1)
