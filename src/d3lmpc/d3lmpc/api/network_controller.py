"""The controllers of a whole network, built from NumPy arrays."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc.offline import solvers
from d3lmpc.scenario.controller import Controller
from d3lmpc.scenario.load import validated
from d3lmpc_core.data.recording import Recording, split_by_subsystem
from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.messages import Status
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective, as_numbers


class NetworkController:
    """Learns from recorded states and inputs, then gives the inputs for each state.

    These are the controllers that the ROS nodes run: each subsystem uses only its
    neighbourhood's data and messages.

    Args:
        x, u: A row per sample and a column per signal, subsystem by subsystem; or a list of such
            arrays, one per episode. Row k of `u` is applied from row k of `x` on, and `u` may
            lack the last row.
        edges: Pairs (j, i) of subsystem numbers, where j drives i.
        state_dims, input_dims: Each subsystem's number of states and of inputs.
        directed: If false, each edge also counts the other way round.
        subsystems: Costs, limits and set-points for single subsystems, by number.
        **keys: The scenario's `setpoint`, and the keys of its `controller`, `cost` and `limits`.

    After a step, `status` and `iterations` have an entry per subsystem, and `planned_x` and
    `planned_u` a row per step of the horizon.
    """

    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike,
        edges: Iterable[Sequence[int]],
        state_dims: Sequence[int],
        input_dims: Sequence[int],
        *,
        directed: bool = False,
        subsystems: dict[int, dict[str, Any]] | None = None,
        **keys: Any,
    ) -> None:
        network = network_from_numbers(edges, state_dims, input_dims, directed)
        shared = {key: keys.pop(key) for key in keys.keys() & Controller.model_fields.keys()}
        section = validated(Controller, shared, "NetworkController")
        own = own_keys(network, keys, subsystems)
        has_setpoint = any(values.get("setpoint") is not None for values in own.values())
        objectives = {i: Objective.of(i, size, **own[i]) for i, size in network.sizes.items()}
        self._group = Group(network, objectives, section.settings(1.0, False, has_setpoint))
        self._loop = solvers.from_data(self._group, recordings_from_arrays(network, x, u))
        self.status: list[Status] = []
        self.iterations: list[int] = []
        self.planned_x: Floats | None = None
        self.planned_u: Floats | None = None

    def step(self, x: ArrayLike) -> Floats:
        """The inputs to apply at the state `x`. They are finite and within their limits."""
        state, size = as_numbers(x, "x"), self._group.of_measured.size
        if state.shape != (size,):
            raise InputError(f"x must have shape ({size},), not {state.shape}")
        commands = self._loop.step(state)
        self.status = [Status(status) for status in commands.status]
        self.iterations = commands.iterations.tolist()
        self.planned_x, self.planned_u = commands.planned_x, commands.planned_u
        return commands.u.copy()


def network_from_numbers(
    edges: Iterable[Sequence[int]],
    state_dims: Sequence[int],
    input_dims: Sequence[int],
    directed: bool,
) -> Network:
    try:
        dims = zip(state_dims, input_dims, strict=True)
        sizes = {f"s{i}": Size(int(n), int(m)) for i, (n, m) in enumerate(dims)}
    except (TypeError, ValueError):
        raise InputError("state_dims and input_dims must be lists of equal length") from None
    try:
        named = [(f"s{j}", f"s{i}") for j, i in edges]
    except (TypeError, ValueError):
        raise InputError("edges must be pairs of subsystem numbers") from None
    return Network(sizes, named if directed else named + [(i, j) for j, i in named])


def own_keys(
    network: Network, shared: dict[str, Any], subsystems: dict[int, dict[str, Any]] | None
) -> dict[str, dict[str, Any]]:
    """Each subsystem's keys: the shared ones, overridden by those under its number."""
    own = {f"s{number}": values for number, values in (subsystems or {}).items()}
    for name in own.keys() - network.sizes.keys():
        raise InputError(f"subsystems: there is no subsystem {name}")
    return {name: shared | own.get(name, {}) for name in network.names}


def recordings_from_arrays(network: Network, x: Any, u: Any) -> dict[str, Recording]:
    n, m = network.layout("measured").size, network.layout("inputs").size
    several = isinstance(x, list | tuple | np.ndarray) and len(x) > 0 and np.ndim(x[0]) == 2
    if several and len(x) != len(u):
        raise DataError(f"x has {len(x)} episodes, and u has {len(u)}")
    states, inputs, steps = [], [], [np.array([-2])]
    for one_x, one_u in zip(x, u, strict=True) if several else [(x, u)]:
        rows_x, rows_u = as_numbers(one_x, "x"), as_numbers(one_u, "u")
        if rows_x.ndim != 2 or rows_x.shape[1] != n or not len(rows_x):
            raise DataError(f"x must have a row per sample and {n} columns, not {rows_x.shape}")
        count = len(rows_x)
        if rows_u.shape not in ((count, m), (count - 1, m)):
            raise DataError(f"u must have shape {count, m} or {count - 1, m}, not {rows_u.shape}")
        if np.isinf(rows_x).any() or np.isinf(rows_u).any():
            raise DataError("x or u holds an infinite value")
        states.append(rows_x)
        inputs.append(np.vstack([rows_u, np.full((count - len(rows_u), m), np.nan)]))
        steps.append(steps[-1][-1] + 2 + np.arange(count))
    return split_by_subsystem(
        network, np.concatenate(steps[1:]), np.vstack(states), np.vstack(inputs)
    )
