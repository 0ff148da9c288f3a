"""When to start a process again that has died."""

import time
from collections.abc import Callable

# With `ros.respawn: true`.
MOST_TRIES = 5
_PAUSE_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0)
# A process that has lived so long was mended by its restart, and has all its tries again.
_HEALTHY_SECONDS = 300.0


class Respawner:
    """The pause doubles with each try, so that a process that cannot live leaves the cores free."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._tries: dict[str, tuple[int, float]] = {}

    def pause(self, name: str, most_tries: float) -> float | None:
        """The seconds until this process should start again, or None to give up."""
        now = self._clock()
        tries, restarted_at = self._tries.get(name, (0, now))
        if now > restarted_at + _HEALTHY_SECONDS:
            tries = 0
        if tries >= most_tries:
            return None
        pause = _PAUSE_SECONDS[min(tries, len(_PAUSE_SECONDS) - 1)]
        self._tries[name] = tries + 1, now + pause
        return pause

    def keeps_failing(self, name: str) -> bool:
        """Whether its last restart followed another with no healthy spell between."""
        return self._tries[name][0] > 1
