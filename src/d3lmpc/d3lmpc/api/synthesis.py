"""Localized system level synthesis from NumPy arrays."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from d3lmpc.api.arguments import (
    choice,
    names_unknown_keywords,
    network_from_numbers,
    own_keys,
    recorded,
)
from d3lmpc.scenario.controller import ControllerKeys
from d3lmpc.scenario.load import validated
from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import require_movement
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.paper.synthesis import SystemResponse, least_cost_response


@names_unknown_keywords
def synthesize(
    x: ArrayLike,
    u: ArrayLike | None,
    edges: Iterable[Sequence[int]],
    state_dims: Sequence[int],
    input_dims: Sequence[int],
    *,
    columns: dict[str, str | int | None] | None = None,
    directed: bool = False,
    horizon: int = Settings.horizon,
    locality: int = Settings.locality,
    terminal: Literal["zero", "none"] = "zero",
    q: ArrayLike | None = 1.0,
    r: ArrayLike | None = 1.0,
    q_terminal: ArrayLike | None = None,
    subsystems: dict[int, dict[str, Any]] | None = None,
) -> SystemResponse:
    """The localized closed-loop response of least quadratic cost, from exact data.

    Args:
        x: The states, with a row per sample; or a list of such arrays, one per episode.
        u: The inputs likewise. Row k is applied from row k of `x` on.
        edges: Pairs (j, i) of subsystem numbers, where j drives i.
        state_dims: Each subsystem's number of states.
        input_dims: Each subsystem's number of inputs.
        columns: For data frames, as in `NetworkController`.
        directed: If false, each edge also counts the other way round.
        horizon: The length of the response, in steps.
        locality: Hops within which a disturbance is confined.
        terminal: With "zero", every response ends at the horizon.
        q: The weight of a subsystem's states: a number, a list or a matrix.
        r: The weight of its inputs, likewise.
        q_terminal: The weight of the last state; by default `q`.
        subsystems: Weights for single subsystems, as `{3: {"q": 10}}`.

    Returns:
        The response, whose `controller()` achieves it.

    Raises:
        InputError: An argument is wrong, or no response ends within the horizon.
        DataError: The data are too few, or not exact.
        NotLocalizableError: `locality` is too small for this plant.

    Example:
        >>> import numpy as np
        >>> u = np.random.default_rng(0).uniform(-1, 1, (40, 1))
        >>> x = np.vstack([[0], u.cumsum(axis=0)])  # a tank that an input fills
        >>> synthesize(x, u, [], [1], [1], horizon=1).controller().step([3.0])
        array([-3.])
    """
    choice(terminal, ("zero", "none"), "synthesize: terminal")
    network = network_from_numbers(edges, state_dims, input_dims, directed)
    recordings = recorded(network, x, u, columns).recordings
    objectives, weights = {}, {"q": q, "r": r, "q_terminal": q_terminal}
    for name, keys in own_keys(network, weights, subsystems).items():
        if unknown := keys.keys() - weights.keys():
            raise InputError(
                f"synthesize takes the weights q, r and q_terminal, and no {min(unknown)}"
            )
        objectives[name] = Objective.of(name, network.sizes[name], **keys)
    chosen = {"horizon": horizon, "locality": locality, "terminal": terminal}
    settings = validated(ControllerKeys, chosen, "synthesize").settings(
        period=1.0, realtime=False, has_setpoint=False
    )
    for name, recording in recordings.items():
        require_movement(network, name, recording)
    return least_cost_response(Group(network, objectives, settings), recordings)
