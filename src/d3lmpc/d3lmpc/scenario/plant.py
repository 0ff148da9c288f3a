"""The `plant` section: what is controlled."""

from typing import Literal, Self

from pydantic import Field, model_validator

from d3lmpc.scenario.base import Count, File, Numbers, Section, Seed
from d3lmpc.scenario.topology import Topology
from d3lmpc.text_files import read_text
from d3lmpc_core.arrays import Floats, stack
from d3lmpc_core.errors import InputError
from d3lmpc_core.network import Network, Size
from d3lmpc_core.objective import as_vector
from plant_sim.linear import LinearPlant
from plant_sim.simulator import Conditions
from plant_sim.swing import swing_plant

_MOST_BYTES = 2**28
_SIMULATED = {"seed", "host", "process_noise", "measurement_noise"}
_KEYS_OF_KIND = {
    "swing": _SIMULATED,
    "linear": _SIMULATED | {"file"},
    "external": {"states", "inputs"},
}


class Sizes(Section):
    """How many signals a subsystem of an external plant has."""

    states: Count = Field(2, ge=1, le=100)
    inputs: Count = Field(1, ge=0, le=100)


class Plant(Sizes):
    kind: Literal["swing", "linear", "external"] = "swing"
    seed: Seed = 0
    file: File | None = None
    host: str | None = None
    process_noise: Numbers = 0.0
    measurement_noise: Numbers = 0.0

    @model_validator(mode="after")
    def _keys_fit_the_kind(self) -> Self:
        for key in self.model_fields_set - _KEYS_OF_KIND[self.kind] - {"kind"}:
            raise ValueError(f"{key} does not apply to a plant of kind {self.kind}")
        if self.kind == "linear" and self.file is None:
            raise ValueError("a plant of kind linear needs a file")
        return self

    def model(self, topology: Topology, period: float) -> LinearPlant | None:
        """The plant to simulate, or None if it is external."""
        if self.file is not None:
            return LinearPlant.from_json(read_text(self.file, _MOST_BYTES), self.file)
        return swing_plant(topology.graph(), period, self.seed) if self.kind == "swing" else None

    def conditions(self, plant: LinearPlant) -> Conditions:
        def deviations(key: str) -> Floats:
            parts = [
                as_vector(getattr(self, key), size.states, f"plant.{key} for {name}")
                for name, size in plant.network.sizes.items()
            ]
            if (stacked := stack(parts)).min() < 0:
                raise InputError(f"plant.{key} is a standard deviation, and cannot be negative")
            return stacked

        return Conditions(deviations("process_noise"), deviations("measurement_noise"), self.seed)

    def external_network(self, topology: Topology, overrides: dict[str, Sizes]) -> Network:
        graph = topology.graph()
        shared = self.model_dump(include=set(Sizes.model_fields))
        own = {name: sizes.model_dump(exclude_unset=True) for name, sizes in overrides.items()}
        return Network({name: Size(**shared | own.get(name, {})) for name in graph}, graph.edges)
