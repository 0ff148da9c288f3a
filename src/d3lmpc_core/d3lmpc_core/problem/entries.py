"""The entries of a schedule: their names, and the values of one over time."""

import re
from typing import Any, NamedTuple

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.user_values import as_numbers

# For each kind of signal and each ending, the field of `Objective` that the entry changes.
FIELDS = {
    ("x", ""): "setpoint",
    ("d", ""): "forecast",
    **{(kind, f".{end}"): f"{kind}_{end}" for kind in "xu" for end in ("price", "min", "max")},
}
# The value that leaves a limit as the scenario has it.
LIFTED = {"x_min": -np.inf, "u_min": -np.inf, "x_max": np.inf, "u_max": np.inf}
_NAME = re.compile(r"([xud])(0|[1-9][0-9]{0,8})(\.[a-z]+|)")


class Entry(NamedTuple):
    """Such as x0.price, which is number 0 of the field `x_price`."""

    field: str
    number: int

    @classmethod
    def named(cls, text: str, name: str, size: Size) -> "Entry":
        """`text` is without the `name` of its subsystem."""
        match = _NAME.fullmatch(text)
        if match is None or (match[1], match[3]) not in FIELDS:
            raise InputError(
                f"{name}.{text:.40} is no entry; they are like {name}.x0, {name}.d0, "
                f"{name}.x0.price, {name}.u0.min and {name}.u0.max"
            )
        if int(match[2]) >= size.of_kind(match[1]):
            raise InputError(f"{name} has no signal {match[1]}{match[2]}")
        return cls(FIELDS[match[1], match[3]], int(match[2]))

    @property
    def kind(self) -> str:
        """That of its signal: x, u or d."""
        return _SPELLINGS[self.field][0]

    def __str__(self) -> str:
        return f"{self.kind}{self.number}{_SPELLINGS[self.field][1]}"

    def admits(self, values: Floats) -> bool:
        return bool((np.isfinite(values) | (values == LIFTED.get(self.field, 0.0))).all())


_SPELLINGS = {field: spelling for spelling, field in FIELDS.items()}


def entries_of(size: Size) -> list[Entry]:
    return [Entry(own, k) for (kind, _), own in FIELDS.items() for k in range(size.of_kind(kind))]


def as_schedule(given: Any, name: str, size: Size) -> dict[Entry, Floats]:
    """From a row [step, value] for each change of each entry, by its name."""
    schedule = {}
    for text, table in given.items():
        entry, rows = Entry.named(str(text), name, size), as_numbers(table, f"{name}.{text}")
        fits = rows.ndim == 2 and rows.shape[1] == 2 and entry.admits(rows[:, 1])
        if not fits or not (np.diff(rows[:, 0]) >= 0).all():
            raise InputError(f"each row of {name}.{text} must be a rising step and a finite value")
        schedule[entry] = rows
    return schedule


def values_at(rows: Floats, steps: Floats, before: float) -> Floats:
    """`rows` are [step, value] for each change, and `before` holds until the first."""
    places = rows[:, 0].searchsorted(steps, side="right")
    return np.where(places, rows[places - 1, 1], before)
