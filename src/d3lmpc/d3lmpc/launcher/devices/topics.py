"""The `topics` section, checked against the network and resolved for the bridge."""

from typing import Any

from d3lmpc.launcher.devices.base import DeviceWiring
from d3lmpc.scenario.hardware import Topics, interface_in
from d3lmpc_core.errors import InputError


class Wiring(DeviceWiring):
    def resolve(self, name: str, section: Topics) -> dict[str, Any]:
        self.check_count(
            name,
            (len(section.states), "topics.states lists"),
            (len(section.inputs), "topics.inputs lists"),
        )
        for field in section.inputs:
            self.write(name, field, field)
            sends = not self.problem.scenario.shadow
            if sends and interface_in(field) == "position" and self.lacks_safe_input(name):
                raise InputError(
                    f"{field} is named as a position, which {name} would drive to 0 at the start; "
                    "give limits.u_safe as a number, or as hold with limits.u_start"
                )
        return section.model_dump()
