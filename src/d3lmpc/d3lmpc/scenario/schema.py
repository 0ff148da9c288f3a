"""The top level of a scenario."""

from typing import Literal, Self

from pydantic import Field, model_validator

from d3lmpc.scenario.base import Count, Number, Numbers, Section
from d3lmpc.scenario.controller import Controller, Cost, Limits
from d3lmpc.scenario.data import Data, Exciting
from d3lmpc.scenario.plant import Plant, Sizes
from d3lmpc.scenario.topology import Topology


class Subsystem(Section):
    """Overrides for one subsystem, key by key."""

    plant: Sizes = Sizes()
    cost: Cost = Cost()
    limits: Limits = Limits()
    setpoint: Numbers = None
    data: Exciting = Exciting()


class Ros(Section):
    discovery: Literal["loopback", "system"] | None = None
    timeout: Number = Field(30.0, gt=0)
    use_sim_time: bool = False
    autostart: bool = True


class Scenario(Section):
    topology: Topology = Topology()
    plant: Plant = Plant()
    period: Number = Field(0.2, ge=1e-6, le=1e6)
    steps: Count = Field(30, ge=1, le=10**9)
    clock: Literal["lockstep", "realtime"] = "lockstep"
    controller: Controller = Controller()
    cost: Cost = Cost()
    limits: Limits = Limits()
    setpoint: Numbers = None
    data: Data = Data()
    subsystems: dict[str, Subsystem] = Field(default_factory=dict)
    hosts: dict[str, list[str]] = Field(default_factory=dict)
    ros: Ros = Ros()

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        external = self.plant.kind == "external"
        if self.plant.kind == "linear" and self.topology.model_fields_set:
            raise ValueError(
                "topology: a linear plant's graph is read off A; remove topology and n"
            )
        if self.data.file is not None and self.data.record:
            raise ValueError("data: give either a file or record, not both")
        if self.ros.use_sim_time and not external:
            raise ValueError("ros.use_sim_time needs an external plant that publishes /clock")
        if not self.ros.autostart and not external:
            raise ValueError("ros.autostart can be off for an external plant only")
        if self.plant.host is not None and self.plant.host not in self.hosts:
            raise ValueError(f"plant.host: {self.plant.host} is not among hosts")
        for name, own in self.subsystems.items():
            if own.plant.model_fields_set and not external:
                raise ValueError(f"subsystems.{name}.plant applies to an external plant only")
        return self
