"""The compiled kernels. Their sources, in native/, name their arguments and say what each means.

A kernel binds its arrays once, and its methods work on them in place. Arrays must be contiguous,
writable and of the exact type and length, and indices in range, or binding raises ValueError.
"""

from typing import final, type_check_only

@type_check_only
class Kernel:
    def __init__(self, **arguments: object) -> None: ...
    def __getstate__(self) -> bytes:
        """What the kernel remembers, beside the arrays that it is bound to."""
    def __setstate__(self, state: bytes, /) -> None: ...

@final
class Product(Kernel):
    def multiply(self) -> None: ...

@final
class Stopping(Kernel):
    def start(self) -> None: ...
    def post(self) -> None:
        """Put the running members' residuals on the board. Yield "residual" next."""
    def decide(self) -> bool:
        """Count an iteration, and say whether all have stopped. Yield "scale" next."""

@final
class Iteration(Kernel):
    def start(self) -> None:
        """Begin a step for the members that are not `done`, and clear the board."""
    def place(self) -> None:
        """Take the step's rows and bounds, once `initial` is heard."""
    def predict(self) -> None:
        """Only write `w`, which `advance_rows` does too."""
    def advance_rows(self) -> None: ...
    def advance_columns(self) -> bool:
        """Count an iteration, and say whether all have stopped."""
    def iterate(self, count: int, /) -> bool:
        """Both of these, up to so many times, where there is no partner to wait for."""
    def write_plan(self) -> None: ...
    def write_excess(self, least: float, /) -> bool:
        """Write the violations beyond `least` tolerances, and say whether there are any."""
    def metrics_changed(self) -> None: ...

@final
class RegressorBuffer(Kernel):
    def advance(self, follows: bool, /) -> None: ...

@final
class SensorValidator(Kernel):
    def observe(self, follows: bool, /) -> bool:
        """True if a sensor is newly at fault, a reading corrected, or a member recovered."""

@final
class ActuatorMonitor(Kernel):
    def observe(self) -> bool:
        """True if any alarm is newly `raised`."""
    def rebase(self, member: int, /) -> None: ...
    def reset(self, member: int, /) -> None: ...

@final
class LoopMonitor(Kernel):
    def observe(self) -> bool:
        """True if any of the `levels` has changed."""
    def reset(self, member: int, /) -> None: ...

@final
class DisturbanceObserver(Kernel):
    def advance(self, follows: bool, was_applied: bool, /) -> None: ...
    def correct(self) -> None: ...

@final
class InputLimiter(Kernel):
    def admit(self) -> None: ...
    def remember(self, elapsed: float, /) -> None: ...
