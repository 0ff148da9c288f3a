"""The `robot` section."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from d3lmpc.scenario.base import File, Number, Numbers, Section
from d3lmpc.scenario.hardware import distinct


class RobotKeys(Section):
    description: File | None = None
    joints: Annotated[list[str], AfterValidator(distinct), Field(min_length=1)] | None = None
    gravity: Annotated[list[Number], Field(min_length=3, max_length=3)] | None = None
    armature: Numbers = None

    @model_validator(mode="after")
    def _has_a_description(self) -> Self:
        for key in ("gravity", "armature"):
            if getattr(self, key) is not None and self.description is None:
                raise ValueError(f"{key} applies to a description, so give robot.description too")
        return self
