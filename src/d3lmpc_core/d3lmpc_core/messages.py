"""What controllers say to each other and to the plant."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Ints, Mask

Payload = dict[str, Floats]


def checksum(payload: Payload, start: int = 0) -> float:
    for name, values in sorted(payload.items()):
        start = zlib.crc32(f"{name}{values.shape}".encode(errors="replace"), start)
        start = zlib.crc32(np.asarray(values, dtype=np.float64).tobytes(), start)
    return float(start)


# The `frame_id` of an applied input that the plant had before, and keeps until the first plan.
TAKEN_OVER = "taken_over"


class Status(IntEnum):
    """How a command came about. The values are those of `d3lmpc_msgs/Command`."""

    OPTIMAL = 0
    TRUNCATED = 1
    DEGRADED = 2
    INFEASIBLE = 3
    SAFE = 4
    EXCITING = 5
    MISMATCH = 6


def degraded(status: Ints, cut: Mask) -> Ints:
    """An input that is not the plan's own does not keep the plan's status."""
    solved = (status == Status.OPTIMAL) | (status == Status.TRUNCATED)
    return np.where(solved & cut, int(Status.DEGRADED), status)


class Share(NamedTuple):
    """Sent for each stage of learning, and kept for neighbours that start later."""

    sender: str
    stage: int
    payload: Payload


class Bulletin(NamedTuple):
    """Sent again and again while a neighbourhood relearns."""

    sender: str
    payload: Payload


class Iterate(NamedTuple):
    """All of a subsystem's shared variables, so any later message replaces a lost one.

    `values` begins with its reading and its last input. An absent subsystem sends at most those.
    Where responses may change, the version of its model comes next.
    """

    sender: str
    step: int
    round: int
    last: bool
    absent: bool
    values: Floats


class Claim(NamedTuple):
    """What a subsystem says of its inputs to those that share a limit with it."""

    sender: str
    step: int
    round: int
    last: bool
    values: Floats


class Notice(NamedTuple):
    """A warning for the user."""

    subsystem: str
    text: str


class Finding(NamedTuple):
    """A fault of a sensor, a drive or the loop, or a turn that the controller took."""

    subsystem: str
    step: int
    kind: str
    text: str

    @property
    def is_fault(self) -> bool:
        return self.kind not in ("probing", "relearned", "retrying")


@dataclass(eq=False, slots=True)
class Commands:
    """The inputs of a controller's members, stacked, and what led to them."""

    # The step from which `u` applies, and the step of the measurement `x`.
    step: int
    measured_step: int
    x: Floats
    u: Floats
    status: Ints
    iterations: Ints
    # A row per step of the horizon; None where nothing was solved.
    planned_x: Floats | None = None
    planned_u: Floats | None = None
    # From the first state coming in to these commands going out.
    seconds: float = 0.0
    # Set where only this member's command goes out again, to answer a repeated state.
    repeat_for: str | None = None
    findings: Sequence[Finding] = ()
    # Under `limits.x_risk`, how far inside its limits each state was planned.
    margins: Floats | None = None
    # Of the members that are degraded, why.
    reasons: Mapping[str, str] | None = None


Output = Share | Bulletin | Iterate | Claim | Notice | Commands
