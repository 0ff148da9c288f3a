"""What the launcher asks of each kind of device."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from contextlib import ExitStack
from typing import Any

from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError


class DeviceWiring(ABC):
    """Building one refuses what any machine can see to be wrong.

    `parameters` are the bridge's, for each subsystem that has this kind of device.
    """

    def __init__(self, problem: Problem, sections: Mapping[str, Any]) -> None:
        self.problem = problem
        self.writers: dict[Hashable, str] = {}
        self.parameters = {name: self.resolve(name, own) for name, own in sections.items()}

    @abstractmethod
    def resolve(self, name: str, section: Any) -> dict[str, Any]: ...

    def check_here(self) -> None:  # noqa: B027
        """What only the bridge's machine can check, since others need not have the libraries."""

    def seconds_to_stop(self) -> float:
        """What the bridge may need to deliver the safe inputs, beyond what any process is given."""
        return 0.0

    def stand_in(self, held: ExitStack) -> dict[str, Any]:
        """The parameters of the scenario's stand-in. `held` takes what must stay reserved."""
        raise InputError("stand_in: there is none for this kind of device")

    def check_count(self, name: str, states: tuple[int, str], inputs: tuple[int, str]) -> None:
        size = self.problem.network.sizes[name]
        for key, needed, (count, source) in (
            ("states", size.measured, states),
            ("inputs", size.inputs, inputs),
        ):
            if count != needed:
                raise InputError(f"plant.{key} of {name} calls for {needed}, but {source} {count}")

    def write(self, name: str, actuator: Hashable, what: str) -> None:
        if actuator in self.writers:
            raise InputError(f"{what} is written twice, by {self.writers[actuator]} and {name}")
        self.writers[actuator] = name

    def lacks_safe_input(self, name: str) -> bool:
        """Whether nothing says which input to begin with, so that it would be the default of 0."""
        limits = self.problem.scenario.section(name, "limits")
        holds = self.problem.objectives[name].holds
        return limits.u_start is None if holds else limits.u_safe is None
