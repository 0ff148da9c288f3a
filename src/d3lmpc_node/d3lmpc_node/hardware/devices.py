"""What the bridge asks of any kind of hardware."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from d3lmpc_core.numerics.arrays import Floats


class Reading(NamedTuple):
    """A subsystem's state and the input in force from it on. None stands for unknown."""

    x: Floats | None
    applied: Floats | None
    # What went wrong, for the user.
    fault: str = ""


class Devices(Protocol):
    """The hardware of some subsystems. In shadow mode it is only ever read."""

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        """Sample the states, and apply the inputs from that moment on."""

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        """Leave the safe inputs in force. Returns a warning wherever that is in doubt."""
