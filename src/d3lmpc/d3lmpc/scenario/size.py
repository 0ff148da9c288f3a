"""Refuses a problem that is too large, before any of the work starts."""

from d3lmpc.scenario.base import MOST_SUBSYSTEMS
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.dimensions import memory_size, regressor_count
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings

MOST_NEIGHBOURS = 500
MOST_UNKNOWNS = 3_000
MOST_GIGABYTES = 8

# The bytes that are held at once for each number of a response, and of a recording.
_RESPONSE_BYTES = 100
_RECORDING_BYTES = 32


def largest_regression(network: Network, settings: Settings) -> int:
    """The most unknowns that any subsystem fits, once the problem is known to be within limits."""
    if len(network.names) > MOST_SUBSYSTEMS:
        raise InputError(
            f"the network has {len(network.names):,} subsystems; the limit is {MOST_SUBSYSTEMS:,}"
        )
    horizon, locality = settings.horizon, settings.locality
    most = numbers = 0
    for name, size in network.sizes.items():
        patch = network.patch(name, locality)
        if len(patch) > MOST_NEIGHBOURS:
            raise InputError(
                f"{name} reaches {len(patch):,} subsystems at locality {locality}, and the limit "
                f"is {MOST_NEIGHBOURS}; lower controller.locality, or thin out the graph"
            )
        most = max(most, regressor_count(network, name, settings))
        if most > MOST_UNKNOWNS:
            raise InputError(
                f"{name} would fit {most:,} unknowns, and the limit is {MOST_UNKNOWNS:,}; "
                "lower controller.horizon, controller.locality or controller.history"
            )
        rows = horizon * sum(network.sizes[i].states + network.sizes[i].inputs for i in patch)
        numbers += rows * (horizon * size.inputs + 2 * memory_size(size, settings))
        _require_memory(
            numbers * _RESPONSE_BYTES,
            f"{len(network.names):,} subsystems at horizon {horizon} and locality {locality}",
            "lower controller.horizon or controller.locality",
        )
    return most


def require_recordable(network: Network, samples: int) -> None:
    signals = sum(size.measured + size.inputs for size in network.sizes.values())
    _require_memory(
        samples * signals * _RECORDING_BYTES,
        f"{samples:,} samples of {signals:,} signals",
        "lower data.samples",
    )


def _require_memory(needed: int, what: str, cure: str) -> None:
    if needed > MOST_GIGABYTES * 1e9:
        raise InputError(
            f"{what} need more than the limit of {MOST_GIGABYTES} GB of memory; {cure}"
        )
