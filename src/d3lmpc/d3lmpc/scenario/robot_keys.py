"""The `robot` section."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from d3lmpc.scenario.base import File, Number, Numbers, Section
from d3lmpc.scenario.hardware import distinct


class RobotKeys(Section):
    description: File | None = None
    """A URDF or MJCF file of a robot with a fixed base. It loads without its meshes, unless an MJCF
    body has no other inertia. Expand xacro first."""
    joints: Annotated[list[str], AfterValidator(distinct), Field(min_length=1)] | None = None
    """Each subsystem's joint, in order; by default the file's actuated joints. Other joints count
    as still. With no description, it only names the joints."""
    gravity: Annotated[list[Number], Field(min_length=3, max_length=3)] | None = None
    """In the base's frame. By default the file's, and `[0, 0, -9.81]` for a URDF. Give zeros for a
    robot that compensates gravity itself."""
    armature: Numbers = None
    """Inertia to add to each joint, in kg m²."""

    @model_validator(mode="after")
    def _has_a_description(self) -> Self:
        for key in ("gravity", "armature"):
            if getattr(self, key) is not None and self.description is None:
                raise ValueError(f"{key} applies to a description, so give robot.description too")
        return self
