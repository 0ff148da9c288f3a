"""What the bridge asks of any kind of hardware."""

import enum
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from d3lmpc_core.messages import TAKEN_OVER
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective

if TYPE_CHECKING:
    from rclpy.node import Node


class Disposition(enum.StrEnum):
    """How the input of a step came about. `applied` carries it as its header's `frame_id`."""

    COMMANDED = "commanded"
    LIMITED = "limited"
    HELD = "held"
    SAFE = "safe"
    IGNORED = "ignored"
    TAKEN_OVER = TAKEN_OVER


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
    # The coordinate frame of the state, where the device names one.
    frame: str = ""


class Context(NamedTuple):
    """What `connect(wiring, context)` gets in each kind's module `devices`."""

    node: "Node"
    # They are looked up at each step, and so may change.
    objectives: Mapping[str, Objective]
    period: float
    shadow: bool
    now: Callable[[], float]
    warn: Callable[[str], None]
    # The present time, for a message's header.
    stamp: Callable[[], Any]
    # A device that does not fit the scenario costs only its own subsystem, and is tried again.
    patient: bool = False


class Devices(Protocol):
    """The hardware of some subsystems. In shadow mode it is only ever read."""

    # What to ask of a user whose inputs have no effect.
    question: str
    # Whether a device that is given no input tells the one that is in force, as `applied`.
    shows_inputs: bool

    def exchange(self, inputs: Mapping[str, Floats]) -> dict[str, Reading]:
        """Sample the states, and apply the inputs from that moment on.

        A device that is taken over as it stands has no input until it has been read.
        """

    def close(self, safe: Mapping[str, Floats]) -> list[str]:
        """Leave the safe inputs in force. Returns a warning wherever that is in doubt."""
