"""The `controller`, `cost` and `limits` sections."""

import logging
from typing import Literal

from pydantic import Field

from d3lmpc.scenario.base import Count, Number, Numbers, Section
from d3lmpc_core.problem.capabilities import require_solver_can
from d3lmpc_core.problem.settings import Settings

_log = logging.getLogger("d3lmpc")


class OwnControllerKeys(Section):
    """The keys that may differ from subsystem to subsystem."""

    on_mismatch: Literal["warn", "fallback", "relearn"] = "warn"


class ControllerKeys(OwnControllerKeys):
    horizon: Count = Field(Settings.horizon, ge=1, le=100)
    locality: Count = Field(Settings.locality, ge=0, le=20)
    solver: Literal["fast", "paper", "model_based", "centralized_data", "centralized_model"] = (
        "fast"
    )
    tolerance: Number = Field(Settings.tolerance, ge=1e-12, le=0.1)
    max_iterations: Count = Field(Settings.max_iterations, ge=1, le=10_000_000)
    terminal: Literal["none", "tail", "zero", "set", "set_and_cost"] = "none"
    history: Count = Field(Settings.history, ge=0, le=20)
    # None: on if the scenario has a set-point.
    offset_free: bool | None = None
    observer_gain: Number = Field(Settings.observer_gain, gt=0, le=1)

    def settings(self, period: float, realtime: bool, has_setpoint: bool) -> Settings:
        offset_free = has_setpoint if self.offset_free is None else self.offset_free
        values = self.model_dump(exclude=set(OwnControllerKeys.model_fields))
        values["offset_free"] = offset_free
        settings = Settings(**values, period=period, realtime=realtime)
        require_solver_can(settings)
        unused = self.model_fields_set & {"locality", "tolerance", "max_iterations"}
        if self.solver == "centralized_model" and unused:
            _log.info(
                "the solver centralized_model solves one exact problem over the whole network, "
                "and does not use %s",
                ", ".join(f"controller.{key}" for key in sorted(unused)),
            )
        return settings


class Cost(Section):
    q: Numbers = None
    r: Numbers = None
    q_terminal: Numbers = None


class Limits(Section):
    u_min: Numbers = None
    u_max: Numbers = None
    du_max: Numbers = None
    u_safe: Numbers = None
    u_start: Numbers = None
    x_min: Numbers = None
    x_max: Numbers = None
    x_soft: Numbers = None
    x_polytope: Numbers = None
    u_polytope: Numbers = None
