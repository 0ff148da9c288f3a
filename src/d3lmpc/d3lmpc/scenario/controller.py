"""The `controller`, `cost` and `limits` sections."""

from typing import Literal

from pydantic import Field

from d3lmpc.scenario.base import Count, Number, Numbers, Section
from d3lmpc_core.settings import Settings


class Controller(Section):
    horizon: Count = Field(Settings.horizon, ge=1, le=100)
    locality: Count = Field(Settings.locality, ge=0, le=20)
    solver: Literal["fast", "centralized_model"] = "fast"
    tolerance: Number = Field(Settings.tolerance, ge=1e-12, le=0.1)
    max_iterations: Count = Field(Settings.max_iterations, ge=1, le=10_000_000)
    terminal: Literal["none", "zero", "set", "set_and_cost"] = "none"
    history: Count = Field(Settings.history, ge=0, le=20)
    # None: on if the scenario has a set-point.
    offset_free: bool | None = None

    def settings(self, period: float, realtime: bool, has_setpoint: bool) -> Settings:
        offset_free = has_setpoint if self.offset_free is None else self.offset_free
        values = self.model_dump()
        values["offset_free"] = offset_free
        return Settings(**values, period=period, realtime=realtime)


class Cost(Section):
    q: Numbers = None
    r: Numbers = None
    q_terminal: Numbers = None


class Limits(Section):
    u_min: Numbers = None
    u_max: Numbers = None
    du_max: Numbers = None
    u_safe: Numbers = None
    x_min: Numbers = None
    x_max: Numbers = None
    x_polytope: Numbers = None
    u_polytope: Numbers = None
