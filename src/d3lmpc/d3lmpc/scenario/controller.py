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
    """What to do when an actuator goes wrong or the loop does harm."""
    dead_time: Count = Field(0, ge=0, le=LONGEST_DEAD_TIME)
    """Whole steps by which inputs act late, beyond the step of `clock: realtime`."""


class ControllerKeys(OwnControllerKeys):
    horizon: Count = Field(Settings.horizon, ge=1, le=100)
    """Steps that each plan looks ahead, past the longest dead time."""
    locality: Count = Field(Settings.locality, ge=0, le=20)
    """Hops within which the response to a disturbance is confined."""
    solver: Literal["fast", "paper", "model_based", "centralized_data", "centralized_model"] = (
        "fast"
    )
    """`paper` is the paper's Algorithm 1. The last three are baselines for `simulate`."""
    tolerance: Number = Field(Settings.tolerance, ge=1e-12, le=0.1)
    """The residual at which to stop, relative to the size of the signals and to the span between
    limits."""
    max_iterations: Count = Field(Settings.max_iterations, ge=1, le=10_000_000)
    """After these a step ends `TRUNCATED`."""
    terminal: Literal["none", "tail", "zero", "set", "set_and_cost"] = "none"
    """`tail` adds the cost past the horizon. The others constrain the end of the plan."""
    history: Count = Field(Settings.history, ge=0, le=20)
    """Past samples that stand in for states that are not measured."""
    offset_free: bool | None = None
    """Remove the steady error under a constant unknown load, by a disturbance observer. The input
    is then charged for its distance from its own running mean, which starts at the log's. By
    default on if there is a set-point."""
    observer_gain: Number = Field(Settings.observer_gain, gt=0, le=1)
    """The share of each step in that observer's estimate and in that mean. A lower gain lets less
    noise into the input, and takes longer to remove a load."""
    move_suppression: Number = Field(0.0, ge=0, le=1e9)
    """Each change of an input also costs so many times `cost.r`. A run's reported cost leaves that
    out."""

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
    """The weight of the states, which may also be a matrix, and may be singular. By default 1."""
    r: Numbers = None
    """The weight of the inputs, which may also be a matrix, and must be positive definite. By
    default 1."""
    q_terminal: Numbers = None
    """The weight of a plan's last state. By default `cost.q`."""
    x_price: Numbers = None
    """Each step also costs this price times the state."""
    u_price: Numbers = None
    """Each step also costs this price times the input."""
    u_target: Numbers = None
    """`cost.r` weighs the input's distance from this value, also under `controller.offset_free`."""


def _safe_input(value: Any) -> Any:
    try:
        return value if value is None or is_hold(value) else numbers(value)
    except ValueError:
        raise ValueError(f"expected a number, a list of numbers or hold, not {value!r}") from None


class Limits(Section):
    u_min: Numbers = None
    """The least input. Every command keeps it."""
    u_max: Numbers = None
    """The greatest input. Every command keeps it."""
    du_max: Numbers = None
    """The largest change of an input in one step. The safe input ignores it, unless it is a joint's
    position."""
    u_safe: Annotated[Any, BeforeValidator(_safe_input)] = None
    """The input when there is no plan to follow. By default 0, or the nearest limit. With `hold`,
    the one last applied, or a joint's position. An input in a shared limit cannot hold."""
    u_start: Numbers = None
    """The input in force when control begins, on a plant that it holds at rest."""
    x_min: Numbers = None
    """The least state. A limit that cannot be held gives `INFEASIBLE`, and the input that violates
    it least."""
    x_max: Numbers = None
    """The greatest state, likewise."""
    x_soft: Numbers = None
    """With this weight on its squared excess, a state may pass `x_min` and `x_max`."""
    x_risk: Numbers = None
    """The share of steps that a state may spend beyond `x_min` or `x_max`."""
    x_polytope: Numbers = None
    """A row `[a0, a1, ..., b]` for each face a·x ≤ b."""
    u_polytope: Numbers = None
    """The same for the inputs."""
