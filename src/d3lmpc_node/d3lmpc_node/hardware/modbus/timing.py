"""How long a device may take. All of it follows the period."""

from collections.abc import Iterable, Mapping
from typing import Any

# The share of the period within which a device must be read and written. It is less than
# the controllers wait for a state, or one silent device would cost them all a step.
PATIENCE = 0.3
# At a short period, a slow device must still get its safe input.
_LEAST_WAIT_SECONDS = 1.0


def longest_wait(period: float) -> float:
    """For a connection, or for an answer that keeps no other device waiting."""
    return max(PATIENCE * period, _LEAST_WAIT_SECONDS)


def closing_seconds(wirings: Iterable[Mapping[str, Any]], period: float) -> float:
    """For the requests under way, a new connection, and the safe inputs."""
    connect_pause: float = max(own["connect_pause"] for own in wirings)
    return period + 1.5 * longest_wait(period) + connect_pause
