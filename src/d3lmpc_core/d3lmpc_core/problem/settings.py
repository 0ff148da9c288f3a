"""The settings that all controllers of a network share."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """See the scenario keys of the same names. `period` is in seconds."""

    horizon: int = 5
    locality: int = 2
    solver: str = "fast"
    tolerance: float = 1e-4
    max_iterations: int = 5000
    terminal: str = "none"
    history: int = 0
    offset_free: bool = False
    observer_gain: float = 0.25
    period: float = 0.2
    realtime: bool = False
    # Whether any subsystem may probe while it runs, and the subsystems that may be absent.
    relearns: bool = False
    optional: Sequence[str] = ()

    @property
    def adaptive(self) -> bool:
        """Whether responses may change while running."""
        return self.relearns or bool(self.optional)

    @property
    def delay(self) -> int:
        """Steps from a measurement to the first input that can answer it."""
        return int(self.realtime)

    @property
    def has_terminal_set(self) -> bool:
        return self.terminal in ("set", "set_and_cost")

    @property
    def has_tail(self) -> bool:
        return self.terminal == "tail"

    @property
    def depth(self) -> int:
        """Samples in one column of a Hankel matrix."""
        return self.history + self.delay + self.horizon + 1
