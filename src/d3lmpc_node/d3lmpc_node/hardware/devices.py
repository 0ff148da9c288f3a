"""What the bridge asks of any kind of hardware."""

import enum
from collections.abc import Mapping
from typing import NamedTuple, Protocol

from d3lmpc_core.numerics.arrays import Floats


class Disposition(enum.StrEnum):
    """How the input of a step came about. `applied` carries it as its header's `frame_id`."""

    COMMANDED = "commanded"
    LIMITED = "limited"
    HELD = "held"
    SAFE = "safe"
    IGNORED = "ignored"


# The key of a run's summary that names a subsystem whose inputs did nothing while it recorded.
IDLE = "no_effect"
# The command of the step reached the actuator.
ON_TIME = (Disposition.COMMANDED, Disposition.LIMITED)


class Reading(NamedTuple):
    """A subsystem's state and the input in force from it on. None stands for unknown."""

    x: Floats | None
    applied: Floats | None
    # What went wrong, for the user.
    fault: str = ""
    # Set where the device has another input than it was given.
    disposition: Disposition | None = None


class Devices(Protocol):
    """The hardware of some subsystems. In shadow mode it is only ever read."""

    # What to ask of a user whose inputs have no effect.
    question: str

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        """Sample the states, and apply the inputs from that moment on."""

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        """Leave the safe inputs in force. Returns a warning wherever that is in doubt."""
