"""The `controller`, `cost` and `limits` sections."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from d3lmpc.scenario.base import Count, Number, Numbers, Section, numbers
from d3lmpc_core.problem.capabilities import require_solver_can
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective, is_hold
from d3lmpc_core.problem.settings import LONGEST_DEAD_TIME, Settings

_log = logging.getLogger("d3lmpc")


class OwnControllerKeys(Section):
    """The keys that may differ from subsystem to subsystem."""

    on_mismatch: Literal["warn", "fallback", "relearn"] = "warn"
    dead_time: Count = Field(0, ge=0, le=LONGEST_DEAD_TIME)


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
    move_suppression: Number = Field(0.0, ge=0, le=1e9)

    def settings(
        self,
        period: float,
        realtime: bool,
        has_setpoint: bool,
        dead_times: Mapping[str, int] | None = None,
    ) -> Settings:
        offset_free = has_setpoint if self.offset_free is None else self.offset_free
        values = self.model_dump(exclude=set(OwnControllerKeys.model_fields))
        values["offset_free"] = offset_free
        settings = Settings(**values, period=period, realtime=realtime)
        settings = settings.with_dead_times(dead_times or {})
        require_solver_can(settings)
        unused = self.model_fields_set & {"locality", "tolerance", "max_iterations"}
        if self.solver == "centralized_model" and unused:
            _log.info(
                "the solver centralized_model solves one exact problem over the whole network, "
                "and does not use %s",
                ", ".join(f"controller.{key}" for key in sorted(unused)),
            )
        return settings

    def guarding_limits(
        self, settings: Settings, network: Network, objectives: Iterable[Objective]
    ) -> Settings:
        """A limit on a state takes a load estimate too, unless `offset_free` is turned off."""
        if self.offset_free is not None or settings.solver != "fast" or settings.has_terminal_set:
            return settings
        shared = any("x" in own.kinds and own.limited for own in network.couplings)
        return replace(settings, guards_limits=shared or any(o.limits_states for o in objectives))


class Cost(Section):
    q: Numbers = None
    r: Numbers = None
    q_terminal: Numbers = None
    x_price: Numbers = None
    u_price: Numbers = None
    u_target: Numbers = None


def _safe_input(value: Any) -> Any:
    try:
        return value if value is None or is_hold(value) else numbers(value)
    except ValueError:
        raise ValueError(f"expected a number, a list of numbers or hold, not {value!r}") from None


class Limits(Section):
    u_min: Numbers = None
    u_max: Numbers = None
    du_max: Numbers = None
    u_safe: Annotated[Any, BeforeValidator(_safe_input)] = None
    u_start: Numbers = None
    x_min: Numbers = None
    x_max: Numbers = None
    x_soft: Numbers = None
    x_risk: Numbers = None
    x_polytope: Numbers = None
    u_polytope: Numbers = None
