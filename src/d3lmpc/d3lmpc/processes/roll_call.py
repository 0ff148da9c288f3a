"""Follows the controllers' heartbeats, to tell how far they are and who holds the run up."""

from collections.abc import Iterable
from typing import Any

from d3lmpc_core.problem.network import Network

_CURE = "(ros.timeout sets the wait)"
# Heartbeats come twice a second.
_BEAT_OVERDUE_SECONDS = 2.0


class RollCall:
    def __init__(self, network: Network, expected: list[str], now: float) -> None:
        self._network, self._expected = network, expected
        self._beats: dict[str, tuple[Any, float]] = {}
        self._moved_at = self._born = now
        self.was_ready = False
        self.last_step: int | None = None

    def hear(self, beat: Any, now: float) -> None:
        """Take in a `d3lmpc_msgs/Heartbeat`."""
        first = beat.subsystems[0]
        if first not in self._beats or self._beats[first][0].progress != beat.progress:
            self._moved_at = now
        self._beats[first] = beat, now
        self.was_ready |= self.count("ready") >= len(self._expected)

    def hear_of_step(self, step: int, now: float) -> None:
        """Some process has answered this step. Its heartbeat would tell only later."""
        self.last_step, self._moved_at = step, now

    @property
    def beats(self) -> list[Any]:
        return [beat for beat, _ in self._beats.values()]

    @property
    def complete(self) -> bool:
        return self.count() >= len(self._expected)

    def count(self, phase: str | None = None) -> int:
        names = {i for beat in self.beats if phase in (None, beat.phase) for i in beat.subsystems}
        return len(names.intersection(self._expected))

    def is_idle(self, now: float, seconds: float) -> bool:
        """Whether nobody has done anything for so long, though all live and none awaits another."""
        is_alive = all(now < at + _BEAT_OVERDUE_SECONDS for _, at in self._beats.values())
        waits = any(beat.waiting_for for beat in self.beats)
        return is_alive and not waits and now >= self._moved_at + seconds

    def holdup(self, now: float, limit: float, awaited_by_plant: Iterable[str]) -> str:
        """Who has kept the run waiting for `limit` seconds, or nothing while it may get on."""
        heard = {name: at for beat, at in self._beats.values() for name in beat.subsystems}
        silent = [name for name in self._expected if now > heard.get(name, self._born) + limit]
        if silent:
            what = "fell silent for" if silent[0] in heard else "did not appear within"
            return f"{', '.join(silent)} {what} {limit:g} s {_CURE}"
        if now < self._moved_at + limit + 1:
            return ""
        awaited = {name for beat in self.beats for name in beat.waiting_for} or {*awaited_by_plant}
        names = ", ".join(name for name in self._network.names if name in awaited)
        return f"no message from {names} for {limit:g} s {_CURE}" if names else ""
