"""The settings that all controllers of a network share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

LONGEST_DEAD_TIME = 50


@dataclass(frozen=True)
class Settings:
    """See the scenario keys of the same names. `period` is in seconds."""

    # All the steps of a plan, including those that the longest dead time has already decided.
    horizon: int = 5
    locality: int = 2
    solver: str = "fast"
    tolerance: float = 1e-4
    max_iterations: int = 5000
    terminal: str = "none"
    history: int = 0
    offset_free: bool = False
    observer_gain: float = 0.25
    move_suppression: float = 0.0
    # Whether loads are estimated even without `offset_free`, so that limits on states are kept.
    guards_limits: bool = False
    # Pairs of a subsystem and its dead time, where that is not zero. See `with_dead_times`.
    dead_times: Sequence[tuple[str, int]] = ()
    period: float = 0.2
    realtime: bool = False
    # Whether any subsystem may probe while it runs, and the subsystems that may be absent.
    relearns: bool = False
    optional: Sequence[str] = ()
    # Edges of a simulated plant that saved data need not be marked with, as earlier ones are not.
    unmarked_edges: Sequence[tuple[str, str]] = ()
    # Whether each member is a joint whose input is its acceleration, as with `robot.description`.
    accelerations: bool = False

    def with_dead_times(self, dead_times: Mapping[str, int]) -> Self:
        """These settings, with plans that look as far past the longest dead time as before."""
        pairs = tuple((name, steps) for name, steps in dead_times.items() if steps)
        horizon = self.free_horizon + max(dead_times.values(), default=0)
        return replace(self, dead_times=pairs, horizon=horizon)

    def dead_time(self, name: str) -> int:
        return self._dead_times.get(name, 0)

    @cached_property
    def _dead_times(self) -> dict[str, int]:
        return dict(self.dead_times)

    @property
    def free_horizon(self) -> int:
        """The key `controller.horizon`."""
        return self.horizon - max(self._dead_times.values(), default=0)

    @property
    def adaptive(self) -> bool:
        """Whether responses may change while running."""
        return self.relearns or bool(self.optional)

    @cached_property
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
