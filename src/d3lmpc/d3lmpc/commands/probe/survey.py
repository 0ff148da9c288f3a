"""What a probe found out about one subsystem's device."""

import math
from dataclasses import dataclass, field

from rich.console import Group

from d3lmpc.commands import terminal


@dataclass
class Survey:
    """`faults` would keep the bridge from working. `shortest_period` is 0 where it is unknown."""

    name: str
    title: str
    # Signal, source, raw, value and a remark.
    rows: list[tuple[str, str, str, str, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    shortest_period: float = 0.0

    def render(self) -> Group:
        table = terminal.table("signal", "source", "raw", "value", "")
        for column in table.columns:
            column.overflow = "fold"
        for row in self.rows:
            table.add_row(*map(terminal.plain, row))
        return Group(
            terminal.plain(f"{self.name}: {self.title}", "bold"),
            *[table] * bool(self.rows),
            *map(terminal.plain, self.notes),
            *(terminal.plain(fault, "red") for fault in self.faults),
        )


def rounded_up(seconds: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return math.ceil(seconds / unit) * unit
