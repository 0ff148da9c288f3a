"""How many samples the paper asks for, and how many are really enough."""

import bisect
from collections.abc import Callable, Mapping

import numpy as np

from d3lmpc_core.errors import DataError, RunError
from d3lmpc_core.identification.recording import Recording, split_by_subsystem
from d3lmpc_core.problem.dimensions import global_rank
from d3lmpc_core.problem.network import Network
from d3lmpc_core.solvers.paper.behaviour import Behaviour
from d3lmpc_core.solvers.paper.columns import MISS_LIMIT, Column, localized_column
from plant_sim.linear import LinearPlant

# Local feedback on the angle and the frequency, which keeps the swing chain bounded.
_FEEDBACK = (-0.3, -0.6)


def local_bound(network: Network, horizon: int, locality: int) -> int:
    """The samples that excitation of order n + L asks of the neediest augmented subsystem."""

    def bound(name: str) -> int:
        patch = [network.sizes[i] for i in network.patch(name, locality)]
        ring = [network.sizes[i] for i in network.ring(name, locality)]
        inputs = sum(size.inputs for size in patch + ring) + sum(size.states for size in ring)
        return _willems_bound(sum(size.states for size in patch), inputs, horizon)

    return max(map(bound, network.names))


def global_bound(network: Network, horizon: int) -> int:
    return _willems_bound(network.layout("states").size, network.layout("inputs").size, horizon)


def _willems_bound(states: int, inputs: int, horizon: int) -> int:
    return (inputs + 1) * (states + horizon + 1) - 1


def local_enough(plant: LinearPlant, horizon: int, locality: int, at_least: int = 1) -> int:
    """The shortest run from which every subsystem learns the model's localized responses."""
    network = plant.network
    run = _Run(plant, local_bound(network, horizon, locality), horizon, locality)
    for name in network.names:

        def learn(recordings: Mapping[str, Recording], name: str = name) -> Behaviour:
            return Behaviour.of_patch(network, name, recordings, horizon, locality)

        at_least = run.shortest(learn, [name], at_least)
    return at_least


def global_enough(plant: LinearPlant, horizon: int, locality: int, at_least: int = 1) -> int:
    """The same with one Hankel matrix of the whole network."""
    network = plant.network
    run = _Run(plant, 2 * global_rank(network, horizon), horizon, locality)
    return run.shortest(
        lambda recordings: Behaviour.of_network(network, recordings, horizon),
        list(network.names),
        at_least,
    )


class _Run:
    """One unbroken run of a swing chain under local feedback and dither."""

    def __init__(self, plant: LinearPlant, length: int, horizon: int, locality: int) -> None:
        self._plant, self._horizon, self._locality = plant, horizon, locality
        self._u = np.random.default_rng(0).uniform(-1, 1, (length, plant.b.shape[1]))
        self._x, x = np.zeros((length, len(plant.x0))), plant.x0
        for k in range(length):
            self._x[k] = x
            self._u[k] += x.reshape(-1, 2) @ _FEEDBACK
            x = plant.a @ x + plant.b @ self._u[k]

    def shortest(
        self, learn: Callable[[Mapping[str, Recording]], Behaviour], names: list[str], least: int
    ) -> int:
        """The fewest samples, from `least` on, that give the columns of `names`."""
        network, length = self._plant.network, len(self._x)

        def suffices(count: int) -> bool:
            data = split_by_subsystem(network, np.arange(count), self._x[:count], self._u[:count])
            try:
                behaviour = learn(data)
                return all(
                    self._is_true(name, localized_column(network, name, behaviour, self._locality))
                    for name in names
                )
            except DataError:
                return False

        if suffices(least):
            return least
        count = bisect.bisect_left(range(length + 1), True, lo=least + 1, key=suffices)
        if count > length:
            raise RunError(f"{length} samples do not give the true responses of {names[0]}")
        return count

    def _is_true(self, name: str, learned: Column) -> bool:
        plant = self._plant
        model = Behaviour.of_model(plant.network, learned.patch, plant.a, plant.b, self._horizon)
        true = localized_column(plant.network, name, model, self._locality)
        basis = np.linalg.qr(true.free)[0]
        differences = np.hstack([learned.forced - true.forced, learned.free])
        outside = differences - basis @ (basis.T @ differences)
        return learned.free.shape == true.free.shape and bool(np.abs(outside).max() < MISS_LIMIT)
