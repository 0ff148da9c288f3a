"""How large the solvers' problems are, known from the network and the settings alone."""

import math

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.settings import Settings

# The global Hankel matrix is dense, and this rank already takes minutes and a gigabyte.
_LARGEST_RANK = 3000
_SPARE_WINDOWS = 1.25


def memory_size(size: Size, settings: Settings) -> int:
    """The length of a subsystem's extended state.

    It holds the measurements from `history` steps ago until now, then the inputs from that time
    until the last one already committed, each oldest first.
    """
    inputs = (settings.history + settings.delay) * size.inputs
    return (settings.history + 1) * size.measured + inputs


def forecast_size(size: Size, settings: Settings) -> int:
    """A forecast holds each disturbance's change at each step, and its trend."""
    return (settings.delay + settings.horizon + 1) * size.disturbances


def regressor_count(network: Network, name: str, settings: Settings) -> int:
    """Unknowns per predicted state. So many windows are enough if the inputs excite."""
    patch = [network.sizes[i] for i in network.patch(name, settings.locality)]
    ring = [network.sizes[i] for i in network.ring(name, settings.locality)]
    each_step = sum(size.inputs + size.disturbances for size in patch)
    each_step += sum(size.inputs + size.measured for size in ring)
    start = (settings.history + 1) * sum(size.states for size in patch)
    last = sum(size.disturbances for size in patch + ring)
    return 1 + start + (settings.depth - 1) * each_step + last


def global_rank(network: Network, horizon: int) -> int:
    """The rank of a global Hankel matrix. Refuses a network for which that is out of reach."""
    rank = network.layout("states").size + horizon * network.layout("inputs").size
    if rank > _LARGEST_RANK:
        raise InputError(
            f"the solver centralized_data would factor a Hankel matrix of rank {rank}, and "
            f"{_LARGEST_RANK} is its limit; use the solver paper or fast"
        )
    return rank


def windows_needed(network: Network, settings: Settings) -> int | None:
    """How many windows of exact data to record, or None if the neighbourhoods decide that."""
    if settings.solver != "centralized_data":
        return None
    return math.ceil(_SPARE_WINDOWS * global_rank(network, settings.horizon)) + 10
