"""Runs a plant through its recording episodes, and then through the control run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from d3lmpc_core.errors import RunError
from d3lmpc_core.numerics.arrays import Floats
from plant_sim.events import ChangingPlant, Event
from plant_sim.plant import SimulatedPlant


@dataclass(frozen=True)
class Episodes:
    """Runs from fresh states. A skipped step number tells the controllers where each ends."""

    length: int = 0
    count: int = 0

    @classmethod
    def for_windows(cls, plant: SimulatedPlant, windows: int, depth: int) -> "Episodes":
        """Episodes that hold at least so many windows of `depth` samples."""
        longest = _usable_length(plant, windows + depth, depth)
        count = math.ceil(windows / (longest - depth + 1))
        return cls(math.ceil(windows / count) + depth - 1, count)

    @classmethod
    def for_samples(cls, plant: SimulatedPlant, samples: int, depth: int) -> "Episodes":
        count = math.ceil(samples / _usable_length(plant, samples, depth))
        return cls(math.ceil(samples / count), count)

    @property
    def steps(self) -> int:
        """The step numbers that recording takes up, which is the first step of control."""
        return max(self.count * (self.length + 1) - 1, 0)


def _usable_length(plant: SimulatedPlant, samples: int, depth: int) -> int:
    return max(plant.longest_episode() or samples, depth + 2)


@dataclass(frozen=True, eq=False)
class Conditions:
    """What acts on a plant besides its inputs. Noise is normal, with these standard deviations.

    Process noise and loads act in the control run only. `seed` draws the noise of that run, and
    `load_steps` holds the change of the loads at some of its steps.
    """

    process_noise: Floats | float = 0.0
    measurement_noise: Floats | float = 0.0
    seed: int = 0
    load_steps: Mapping[int, Floats] = field(default_factory=dict)
    events: Sequence[Event] = ()


class Simulator:
    """`x` holds the true values of the measured signals at `step`, and `measured` the readings."""

    def __init__(
        self,
        plant: SimulatedPlant,
        episodes: Episodes,
        seed: int,
        record: bool,
        conditions: Conditions | None = None,
    ) -> None:
        """`seed` draws the states and the noise of the recording."""
        self.plant, self._episodes = plant, episodes
        self._conditions = conditions or Conditions()
        self._motion = ChangingPlant(plant, self._conditions.events)
        self._random = np.random.default_rng(seed)
        # A stream for each purpose, so that the control run is the same whatever came before.
        self._recording_sensors = np.random.default_rng([seed, 1])
        self._sensors = np.random.default_rng([self._conditions.seed, 2])
        self._process = np.random.default_rng([self._conditions.seed, 3])
        self._load = np.zeros(plant.network.layout("inputs").size)
        self.first_control_step = episodes.steps
        self.step = 0 if record else episodes.steps
        self._enter(self._fresh_state())

    @property
    def recording(self) -> bool:
        return self.step < self.first_control_step

    @property
    def unplugged(self) -> set[str]:
        """The subsystems whose readings are NaN for now."""
        return self._motion.unplugged

    def advance(self, u: Floats) -> None:
        self.step += 1
        if self.recording and self.step % (self._episodes.length + 1) == self._episodes.length:
            self.step += 1
            self._enter(self._fresh_state())
        elif self.step == self.first_control_step:
            self._enter(self._fresh_state())
        else:
            x = self._motion.advance(self._state, u, self._load)
            if not self.recording:
                x = _noisy(x, self._conditions.process_noise, self._process)
            self._enter(x)

    def _fresh_state(self) -> Floats:
        state = self.plant.episode_start(self._random) if self.recording else self.plant.x0
        self._motion.start(state)
        return state

    def _next_load(self) -> Floats:
        since = self.step - self.first_control_step
        if since >= 0:
            before = self._load if since else np.zeros(len(self._load))
            return before + self._conditions.load_steps.get(since, 0.0)
        # The effect of a measured load can be learned only if it moves.
        measured = any(size.disturbances for size in self.plant.network.sizes.values())
        return self._random.uniform(-1, 1, len(self._load)) if measured else self._load

    def _enter(self, state: Floats) -> None:
        self._state, self._load = state, self._next_load()
        self._motion.reach(self.step - self.first_control_step)
        sensed = self.plant.sensed
        x = state if sensed is None else np.concatenate([state, self._load])[sensed]
        if not np.abs(state).max() < 1e99:
            layout = self.plant.network.layout("measured")
            name = self.plant.network.names[layout.owner[np.argmax(np.abs(x))]]
            raise RunError(f"the simulated plant diverged at {name}; its limits may be too tight")
        sensors = self._recording_sensors if self.recording else self._sensors
        self.x, self.measured = x, _noisy(x, self._conditions.measurement_noise, sensors)
        if self.unplugged:
            self.measured = np.where(self._motion.unread(), np.nan, self.measured)


def _noisy(values: Floats, deviation: Floats | float, random: np.random.Generator) -> Floats:
    if not np.any(deviation):
        return values
    return np.asarray(values + deviation * random.standard_normal(len(values)))
