"""When to start a process again that has died."""

import time
from collections.abc import Callable

MOST_TRIES = 5
_FIRST_PAUSE_SECONDS = 0.5
# A process that has lived so long was mended by its restart, and has all its tries again.
_HEALTHY_SECONDS = 300.0


class Respawner:
    """The pause doubles with each try, so that a process that cannot live leaves the cores free."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._tries: dict[str, tuple[int, float]] = {}

    def pause(self, name: str) -> float | None:
        """The seconds until this process should start again, or None to give up."""
        now = self._clock()
        tries, restarted_at = self._tries.get(name, (0, now))
        if now > restarted_at + _HEALTHY_SECONDS:
            tries = 0
        if tries >= MOST_TRIES:
            return None
        pause: float = _FIRST_PAUSE_SECONDS * 2**tries
        self._tries[name] = tries + 1, now + pause
        return pause
