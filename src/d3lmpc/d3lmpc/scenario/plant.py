"""The `plant` section: what is controlled."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from d3lmpc.files.text_files import read_text
from d3lmpc.scenario.base import Count, File, Number, Numbers, Section, Seed
from d3lmpc.scenario.events import EventKeys
from d3lmpc.scenario.robot_keys import RobotKeys
from d3lmpc.scenario.topology import Topology
from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.user_values import as_vector
from plant_sim.batteries import BatterySite
from plant_sim.feeder import SolarFeeder
from plant_sim.linear import LinearPlant
from plant_sim.mechanism import Mechanism
from plant_sim.plant import SimulatedPlant
from plant_sim.platoon import platoon_plant
from plant_sim.power_grid import PowerGrid, stock_case
from plant_sim.robots import robots_plant
from plant_sim.sampling import Sampling
from plant_sim.simulator import Conditions
from plant_sim.swing import swing_plant

_MOST_BYTES = 2**28
_SIMULATED = {"seed", "host", "loads", "events", "measured", "measured_loads", "measurement_noise"}
_LINEAR = _SIMULATED | {"x0", "process_noise"}
_MICROGRID = {"seed", "host", "events", "measurement_noise"}
KEYS_OF_KIND = {
    "swing": _LINEAR | {"sampling"},
    "platoon": _LINEAR | {"sampling"},
    "robots": _LINEAR | {"sampling"},
    "linear": _LINEAR | {"file"},
    "andes": _SIMULATED | {"file", "case", "parameters"},
    "mujoco": _SIMULATED | {"file", "x0"},
    "batteries": _MICROGRID,
    "feeder": _MICROGRID,
    "external": {"states", "inputs", "disturbances", "host"},
}


class Sizes(Section):
    """How many signals a subsystem of an external plant has."""

    states: Count = Field(2, ge=1, le=100)
    """Measured states of a subsystem."""
    inputs: Count = Field(1, ge=0, le=100)
    """Inputs of a subsystem."""
    disturbances: Count = Field(0, ge=0, le=100)
    """Measured disturbances of a subsystem."""


class OwnPlantKeys(Sizes):
    """The keys that may differ from subsystem to subsystem."""

    angles: list[Annotated[Count, Field(ge=0)]] = Field(default_factory=list)
    """The states that wrap at ±π, counted from 0."""


class LoadStep(Section):
    """From control step `step` on, `size` more is taken off the subsystem's inputs."""

    subsystem: str
    """Where the load acts. The subsystem needs an input."""
    step: Count = Field(0, ge=0)
    """The step of control from which it acts."""
    size: Numbers
    """What it takes off the inputs. Load steps add up."""


class Plant(OwnPlantKeys):
    kind: Literal[
        "swing", "platoon", "robots", "linear", "andes", "mujoco", "batteries", "feeder", "external"
    ] = "swing"
    """`external` is your own plant. The others are simulated."""
    seed: Seed = 0
    """Draws the parameters, the start state and the noise of the control run."""
    file: File | None = None
    """A linear plant's JSON file, an ANDES case of your own, or an MJCF or URDF file."""
    case: str | None = None
    """In place of `file`, a case that comes with ANDES, such as `ieee39/ieee39_full.xlsx`."""
    parameters: dict[str, Number] = Field(default_factory=dict)
    """Values that replace the case's for every device of a model, as in `{TGOV1N.VMIN: 0}`."""
    host: str | None = None
    """The entry of `hosts` that runs the simulator or the bridge. By default the first."""
    sampling: Sampling = "euler"
    """`euler` takes one Euler step of `period`, as the paper does. `exact` is a zero-order hold,
    under which each subsystem acts slightly beyond its neighbours."""
    x0: Numbers = None
    """The start state of the control run. By default the plant's own."""
    measured: list[Annotated[Count, Field(ge=0)]] | None = Field(None, min_length=1)
    """The states that have sensors, counted from 0; by default all. They become `x0`, `x1`, ... in
    the order given."""
    process_noise: Numbers = None
    """The standard deviation of normal noise on each state, at each step of the control run."""
    measurement_noise: Numbers = None
    """The standard deviation of normal noise on each measured signal."""
    loads: list[LoadStep] = Field(default_factory=list)
    """A list of load steps."""
    measured_loads: bool = False
    """Measure the load on each input, as the signals `d0`, `d1`, ..."""
    events: list[EventKeys] = Field(default_factory=list)
    """A list of changes to the plant, each with a step and one change. ANDES and MuJoCo take only a
    gain, and `batteries` and `feeder` take no `cut`."""

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        if misplaced := self.model_fields_set - KEYS_OF_KIND[self.kind] - {"kind", "angles"}:
            raise ValueError(f"{min(misplaced)} does not apply to a plant of kind {self.kind}")
        if self.kind in ("linear", "mujoco") and self.file is None:
            raise ValueError(f"a plant of kind {self.kind} needs a file")
        if self.kind == "andes" and (self.file is None) == (self.case is None):
            raise ValueError("a plant of kind andes needs either a file or a case")
        if self.kind in ("andes", "mujoco") and any(own.gain is None for own in self.events):
            raise ValueError(f"events: in a plant of kind {self.kind}, only a gain can change")
        if self.kind in ("batteries", "feeder") and any(own.cut for own in self.events):
            raise ValueError(f"events: in a plant of kind {self.kind}, no edge can be cut")
        if self.measured is not None and len(set(self.measured)) < len(self.measured):
            raise ValueError("measured names a state twice")
        return self

    def model(self, topology: Topology, period: float, robot: RobotKeys) -> SimulatedPlant | None:
        """The plant to simulate with its whole state measured, or None if it is external."""
        plant: SimulatedPlant
        if self.kind in ("andes", "mujoco", "batteries", "feeder"):
            plant = self._with_own_graph(period, robot)
            graph = topology.over(plant.network)
            plant = plant.joined_by(list(graph), graph.edges)
        elif self.file is not None:
            plant = LinearPlant.from_json(read_text(self.file, _MOST_BYTES), self.file)
        elif self.kind == "swing":
            plant = swing_plant(topology.graph(), period, self.seed, self.sampling)
        elif self.kind == "robots":
            plant = robots_plant(topology.graph(), period, self.seed, self.sampling)
        elif self.kind == "platoon":
            if topology.kind != "chain":
                raise InputError(f"topology: a platoon is a chain, not of kind {topology.kind}")
            if topology.edges:
                raise InputError("topology: a platoon is a chain, with no further edges")
            plant = platoon_plant(list(topology.graph()), period, self.seed, self.sampling)
        else:
            return None
        return plant if self.x0 is None else plant.starting_from(self._each("x0", plant.network))

    def _with_own_graph(self, period: float, robot: RobotKeys) -> SimulatedPlant:
        if self.kind in ("batteries", "feeder"):
            return (BatterySite if self.kind == "batteries" else SolarFeeder)(period, self.seed)
        file = self.file or stock_case(self.case or "")
        if self.kind == "andes":
            return PowerGrid(file, period, self.parameters)
        names = robot.joints if robot.description in (None, file) else None
        return Mechanism(file, period, robot.description is not None, names)

    def conditions(self, whole: Network, sensed: Network) -> Conditions:
        """`whole` counts all the plant's states, and `sensed` those that are measured."""
        process = self._each("process_noise", whole)
        sensors = self._each("measurement_noise", sensed, "measured")
        for key, deviations in (("process_noise", process), ("measurement_noise", sensors)):
            if deviations.min() < 0:
                raise InputError(f"plant.{key} is a standard deviation, and cannot be negative")
        of_inputs = whole.layout("inputs")
        steps: dict[int, Floats] = {}
        for load in self.loads:
            name = load.subsystem
            if not (inputs := whole.sizes[name].inputs):
                raise InputError(f"plant.loads: a load acts through an input, and {name} has none")
            change = steps.setdefault(load.step, np.zeros(of_inputs.size))
            change[of_inputs[name]] += as_vector(load.size, inputs, f"plant.loads: size at {name}")
        events = [own.event(whole) for own in self.events]
        return Conditions(process, sensors, self.seed, steps, events)

    def external_network(self, topology: Topology, overrides: Mapping[str, Sizes]) -> Network:
        graph = topology.graph()
        shared = self.model_dump(include=set(Sizes.model_fields))
        own = {
            name: sizes.model_dump(include=set(shared), exclude_unset=True)
            for name, sizes in overrides.items()
        }
        return Network({name: Size(**shared | own.get(name, {})) for name in graph}, graph.edges)

    def _each(self, key: str, network: Network, kind: str = "states") -> Floats:
        """A key's number or list, repeated for every subsystem."""
        value = 0.0 if (given := getattr(self, key)) is None else given
        return stack(
            as_vector(value, getattr(size, kind), f"plant.{key} for {name}")
            for name, size in network.sizes.items()
        )
