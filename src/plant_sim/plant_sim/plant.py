"""What the simulator needs of a plant."""

import copy
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, Self

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network, Size


class Motion(Protocol):
    """One running copy of a plant. It may keep more state than it shows."""

    def start(self, state: Floats) -> None:
        """Begin anew from `state`."""

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        """The state one period later. `load` has an entry per input, and opposes it."""


class SimulatedPlant(ABC):
    """`network` counts the signals that controllers see. `sensed` picks them from the states
    followed by the loads; None stands for just the states. Control starts from `x0`."""

    network: Network
    x0: Floats
    sensed: Ints | None = None
    # The network with all its states, where `sensed` picks from them.
    whole: Network | None = None
    # The least and the greatest inputs that its actuators take, if they have limits of their own.
    input_limits: Floats | None = None

    @abstractmethod
    def motion(self) -> Motion: ...

    def episode_start(self, random: np.random.Generator) -> Floats:
        """The state from which an episode of the recording starts."""
        return np.zeros(len(self.x0))

    def longest_episode(self) -> int | None:
        """In samples. None if the recording is one unbroken run."""
        return None

    def starting_from(self, x0: Floats) -> Self:
        return self._with(x0=x0)

    def joined_by(self, names: Sequence[str], edges: Iterable[Sequence[str]]) -> Self:
        """This plant, with other names and another graph for its controllers."""
        sizes = dict(zip(names, self.network.sizes.values(), strict=True))
        return self._with(network=Network(sizes, edges))

    def measuring(self, states: Sequence[int] | None, loads: bool) -> Self:
        """This plant with sensors on only these states of each subsystem, or on its loads too."""
        if states is None and not loads:
            return self
        of_states, of_inputs = self.network.layout("states"), self.network.layout("inputs")
        sizes, sensed = {}, []
        for name, size in self.network.sizes.items():
            chosen = list(range(size.states) if states is None else states)
            if max(chosen) >= size.states:
                raise InputError(
                    f"plant.measured: {name} has no state {max(chosen)}; "
                    f"its states count from 0 to {size.states - 1}"
                )
            sizes[name] = Size(len(chosen), size.inputs, size.inputs * loads)
            sensed.append(of_states.indices(name)[chosen])
            if loads:
                sensed.append(of_states.size + of_inputs.indices(name))
        network = Network(sizes, self.network.graph.edges)
        return self._with(network=network, sensed=np.concatenate(sensed), whole=self.network)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def weather(seed: int, start: Floats) -> np.random.Generator:
    """For a plant's own disturbances. A control run has the same ones, whatever came before."""
    return np.random.default_rng([seed, zlib.crc32(start.round(6).tobytes())])


def tree_network(sizes: Sequence[Size], links: Iterable[tuple[int, int]]) -> Network:
    """Subsystems s0, s1, ... in which each link counts both ways."""
    edges = [(f"s{j}", f"s{i}") for link in links for j, i in (link, link[::-1])]
    return Network({f"s{i}": size for i, size in enumerate(sizes)}, edges)
