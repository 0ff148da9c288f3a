"""Changes to a simulated plant at given steps of the control run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Mask
from plant_sim.linear import LinearPlant
from plant_sim.plant import SimulatedPlant


class Event(NamedTuple):
    """`kind` is "gain", "cut", "plug_in" or "unplug". Only a cut has two `subsystems`."""

    step: int
    kind: str
    subsystems: Sequence[str]
    gain: Floats | float = 1.0


class ChangingPlant:
    """One whose first event is to be plugged in is unplugged until then, in the recording too."""

    def __init__(self, plant: SimulatedPlant, events: Sequence[Event]) -> None:
        self._plant, self._motion = plant, plant.motion()
        self._coming = sorted(events, key=lambda event: event.step)
        self._of_inputs = plant.network.layout("inputs")
        self._gains, self._connected = np.ones((2, self._of_inputs.size))
        self._cut: set[tuple[str, str]] = set()
        plugs = [event for event in self._coming if event.kind in ("plug_in", "unplug")]
        first = {event.subsystems[0]: event.kind for event in reversed(plugs)}
        self.unplugged = {name for name, kind in first.items() if kind == "plug_in"}
        if self.unplugged:
            self._rewire()

    def start(self, state: Floats) -> None:
        self._motion.start(state)

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        return self._motion.advance(state, self._gains * self._connected * u, load)

    def reach(self, step: int) -> None:
        """Make the changes that are due by this step of the control run."""
        while self._coming and self._coming[0].step <= step:
            _, kind, (name, *others), gain = self._coming.pop(0)
            if kind == "gain":
                self._gains[self._of_inputs[name]] = gain
                continue
            self._cut |= {edge for other in others for edge in ((name, other), (other, name))}
            if kind == "plug_in":
                self.unplugged.discard(name)
            elif kind == "unplug":
                self.unplugged.add(name)
            self._rewire()

    def unread(self) -> Mask:
        """The measured signals of those that are unplugged."""
        network = self._plant.network
        return np.isin(network.names, list(self.unplugged))[network.layout("measured").owner]

    def _rewire(self) -> None:
        plant = self._plant
        if not isinstance(plant, LinearPlant):
            self._connected[:] = ~np.isin(plant.network.names, list(self.unplugged))[
                self._of_inputs.owner
            ]
            return
        loose = {edge for edge in plant.network.graph.edges if self.unplugged.intersection(edge)}
        self._motion = plant.without(self._cut | loose, self.unplugged)
