"""Where a subsystem's device is: on Modbus TCP, on a serial line, or on one behind a TCP port."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

# Modbus over Serial Line 1.02, 2.5.1.1: frames are 3.5 characters of 11 bits apart, and no less
# than 1.75 ms.
_GAP_BITS, _LEAST_GAP_SECONDS = 3.5 * 11, 1.75e-3


class Endpoint(NamedTuple):
    """With a `serial` port, there is no `host`."""

    host: str | None
    port: int
    framing: str = "tcp"
    serial: str | None = None
    baud: int = 9600
    parity: str = "none"
    stop_bits: int = 1

    @classmethod
    def of(cls, wiring: Mapping[str, Any]) -> "Endpoint":
        return cls(**{key: wiring[key] for key in cls._fields if key in wiring})

    def __str__(self) -> str:
        return self.serial or f"{self.host}:{self.port}"

    @property
    def identity(self) -> str:
        """The same for all names of a serial port, such as those in /dev/serial/by-id."""
        return os.path.realpath(self.serial) if self.serial else str(self).lower()

    @property
    def settings(self) -> dict[str, Any]:
        """What all devices on it must agree on."""
        keys = ("baud", "parity", "stop_bits") if self.serial else ("framing",)
        return {key: getattr(self, key) for key in keys}

    @property
    def is_rtu(self) -> bool:
        return self.serial is not None or self.framing == "rtu"

    @property
    def frame_gap(self) -> float:
        """The least seconds from a reply to the next request."""
        return max(_GAP_BITS / self.baud, _LEAST_GAP_SECONDS) if self.serial else 0.0
