"""The latest diagnostics of each subsystem, as a table with the troubled ones first."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from rich.console import Group
from rich.text import Text

from d3lmpc.commands import terminal
from d3lmpc_core.topics import topic

# Diagnostics come every second.
SILENT_SECONDS = 3.5
# From the worst to the best, each with its colour. Any other status ranks as DEGRADED.
_STYLES = {
    "SILENT": "bold red",
    "MISMATCH": "bold red",
    "SAFE": "red",
    "INFEASIBLE": "red",
    "DEGRADED": "yellow",
    "TRUNCATED": "yellow",
    "learning": "cyan",
    "recording": "cyan",
    "EXCITING": "cyan",
    "ready": "cyan",
    "OPTIMAL": "green",
}
_RANKS = {status: rank for rank, status in enumerate(_STYLES)}
# The count by status, the headings with their rule, and the count of the rest.
_OTHER_LINES = 4


@dataclass
class _Row:
    name: str
    status: str = "SILENT"
    values: dict[str, str] = field(default_factory=dict)
    heard_at: float = -math.inf
    device_fault: str = ""
    device_heard_at: float = -math.inf

    def status_at(self, now: float) -> str:
        return "SILENT" if now > self.heard_at + SILENT_SECONDS else self.status

    def finding_at(self, now: float) -> str:
        fault = self.device_fault if now < self.device_heard_at + SILENT_SECONDS else ""
        awaited = self.values.get("waiting for") or self.values.get("silent neighbours")
        reason, finding = self.values.get("reason"), self.values.get("finding")
        parts = fault, reason, finding, awaited and f"waits for {awaited}"
        return "; ".join(filter(None, parts))

    def numbers(self, key: str) -> list[float]:
        try:
            return [float(word) for word in self.values.get(key, "").split()]
        except ValueError:
            return []

    @property
    def distance(self) -> float:
        return next(iter(self.numbers("distance")), math.nan)

    @property
    def tightest_input(self) -> tuple[float, float, float] | None:
        """The input that is nearest to a limit, between its two limits."""
        inputs = zip(*map(self.numbers, ("u_min", "input", "u_max")), strict=False)
        return min(inputs, key=lambda own: _room(*own), default=None)

    @property
    def is_saturated(self) -> bool:
        return (own := self.tightest_input) is not None and not _room(*own)


class Board:
    def __init__(self, namespace: str) -> None:
        self._namespace = namespace
        self.rows: dict[str, _Row] = {}
        self.other_rigs: set[str] = set()

    def hear(self, message: Any, now: float) -> None:
        """Take in a `DiagnosticArray`, which any node of the system may have sent."""
        for entry in message.status:
            name, values = entry.hardware_id, {own.key: own.value for own in entry.values}
            # A controller's node may have been given any name.
            rig = values.get("rig")
            if rig == self._namespace:
                row = self.rows.setdefault(name, _Row(name))
                row.status, row.values, row.heard_at = entry.message, values, now
            elif entry.name == topic(self._namespace, name, "device"):
                row = self.rows.setdefault(name, _Row(name))
                row.device_fault, row.device_heard_at = entry.message, now
            elif rig is not None:
                self.other_rigs.add(rig)

    def absence(self) -> str:
        if self.other_rigs:
            return f"no stack in {self._namespace}; try --namespace {min(self.other_rigs)}"
        return f"no stack in {self._namespace}; check ROS_DOMAIN_ID, --namespace and --discovery"

    def render(self, now: float, lines: int | None = None) -> Group:
        """At most `lines` high. What does not fit is the least troubled, and is counted."""
        if not self.rows:
            return Group(terminal.plain(self.absence()))
        rows = sorted(self.rows.values(), key=lambda row: _trouble(row, now))
        shown = rows if lines is None else rows[: max(lines - _OTHER_LINES, 1)]
        table = terminal.table("subsystem", "status", "distance", "input", "limits", "finding")
        for column in table.columns[:-1]:
            column.no_wrap = True
        table.columns[-1].ratio, table.expand = 1, lines is not None
        for row in shown:
            table.add_row(*_cells(row, now))
        parts: list[Any] = [_tally(f"{self._namespace}: ", rows, now), table]
        if len(shown) < len(rows):
            parts.append(_tally(f"and {len(rows) - len(shown)} more: ", rows[len(shown) :], now))
        return Group(*parts)


def _room(low: float, u: float, high: float) -> float:
    """From an input to its nearer limit, as a share of its range."""
    room = max(min(u - low, high - u), 0.0)
    return room / (high - low) if 0 < high - low < math.inf else room and math.inf


def _trouble(row: _Row, now: float) -> tuple[Any, ...]:
    """Equals keep the order of their names, so that rows stay where the eye left them."""
    rank = _RANKS.get(row.status_at(now), _RANKS["DEGRADED"])
    # Only by its order of magnitude, for the same reason.
    size = math.floor(math.log10(row.distance)) if 0 < row.distance < math.inf else -math.inf
    name = re.sub(r"\d+", lambda digits: digits[0].zfill(9), row.name)
    return rank, not row.finding_at(now), not row.is_saturated, -size, name


def _cells(row: _Row, now: float) -> list[Text]:
    status, tightest = row.status_at(now), row.tightest_input
    texts = [(row.name, ""), (status, _STYLES.get(status, "yellow"))]
    # The figures of a silent subsystem are out of date.
    is_heard = status != "SILENT"
    texts.append((f"{row.distance:.3g}" if is_heard and not math.isnan(row.distance) else "", ""))
    if is_heard and tightest is not None:
        low, u, high = tightest
        texts.append((f"{u:.3g} !", "yellow") if row.is_saturated else (f"{u:.3g}", ""))
        texts.append((f"{low:.3g} to {high:.3g}" if math.isfinite(min(-low, high)) else "none", ""))
    else:
        texts += [("", "")] * 2
    cells = [terminal.plain(*own) for own in (*texts, (row.finding_at(now), ""))]
    cells[-1].no_wrap, cells[-1].overflow = True, "ellipsis"
    return cells


def _tally(opening: str, rows: list[_Row], now: float) -> Text:
    counts = Counter(row.status_at(now) for row in rows)
    parts = [terminal.plain(f"{n} {own}", _STYLES.get(own, "yellow")) for own, n in counts.items()]
    line = terminal.plain(opening) + Text(", ").join(parts)
    line.no_wrap, line.overflow = True, "ellipsis"
    return line
