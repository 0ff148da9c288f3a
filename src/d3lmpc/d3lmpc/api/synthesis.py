"""Localized system level synthesis from NumPy arrays."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from d3lmpc.api.network_controller import network_from_numbers, own_keys, recordings_from_arrays
from d3lmpc.scenario.controller import Controller, Cost
from d3lmpc.scenario.load import validated
from d3lmpc_core.data.recording import require_movement
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.paper.synthesis import SystemResponse, least_cost_response


def synthesize(
    x: ArrayLike,
    u: ArrayLike,
    edges: Iterable[Sequence[int]],
    state_dims: Sequence[int],
    input_dims: Sequence[int],
    *,
    directed: bool = False,
    horizon: int = Settings.horizon,
    locality: int = Settings.locality,
    terminal: Literal["zero", "none"] = "zero",
    subsystems: dict[int, dict[str, Any]] | None = None,
    **cost: Any,
) -> SystemResponse:
    """The localized closed-loop response of least quadratic cost, from exact data.

    The data and the graph are given as for `NetworkController`.

    Args:
        terminal: With "zero", every response ends at the horizon.
        subsystems: Weights for single subsystems, by number.
        **cost: The weights `q`, `r` and `q_terminal`.
    """
    if terminal not in ("zero", "none"):
        raise InputError(f'synthesize: terminal must be "zero" or "none", not {terminal!r}')
    network = network_from_numbers(edges, state_dims, input_dims, directed)
    objectives = {}
    for name, keys in own_keys(network, cost, subsystems).items():
        for key in keys.keys() - Cost.model_fields.keys():
            raise InputError(f"synthesize takes the weights q, r and q_terminal, and no {key}")
        objectives[name] = Objective.of(name, network.sizes[name], **keys)
    chosen = {"horizon": horizon, "locality": locality, "terminal": terminal}
    settings = validated(Controller, chosen, "synthesize").settings(1.0, False, False)
    recordings = recordings_from_arrays(network, x, u)
    for name, recording in recordings.items():
        require_movement(network.input_signals(name), recording.inputs)
        require_movement(network.measured_signals(name), recording.measured)
    return least_cost_response(Group(network, objectives, settings), recordings)
