"""What each solver can do, so that the rest is refused by name before any work starts."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings

# The solvers that run as ROS nodes, and those that are given A and B instead of data.
DISTRIBUTED = ("fast", "paper")
GIVEN_THE_MODEL = ("model_based", "centralized_model")


def require_solver_can(settings: Settings) -> None:
    """Refuse what the chosen solver would otherwise ignore."""
    if settings.has_terminal_set and (settings.dead_times or settings.move_suppression):
        key = "dead_time" if settings.dead_times else "move_suppression"
        raise InputError(f"terminal: {settings.terminal} cannot be combined with controller.{key}")
    if settings.solver == "fast":
        return
    oracle = settings.solver == "centralized_model"
    for asked, what, other in (
        (settings.has_terminal_set, f"terminal: {settings.terminal}", "zero"),
        (settings.has_tail and not oracle, "terminal: tail", "none"),
        (settings.history > 0, "history", "0"),
        (settings.dead_times, "dead_time", "0"),
        (settings.move_suppression, "move_suppression", "0"),
        (settings.offset_free, "offset_free, which a set-point turns on", "false"),
        (settings.realtime and not oracle, "clock: realtime", "lockstep"),
    ):
        if asked:
            raise InputError(
                f"the solver {settings.solver} does not support {what}; "
                f"use the solver fast, or set it to {other}"
            )


def require_feature(feature: str, settings: Settings) -> None:
    """Refuse a feature such as couplings where it would be ignored."""
    of_learning = feature in ("relearning", "optional subsystems")
    if settings.solver != "fast" and (of_learning or settings.solver != "centralized_model"):
        raise InputError(
            f"the solver {settings.solver} does not support {feature}; use the solver fast"
        )
    if settings.has_terminal_set:
        raise InputError(
            f"terminal: {settings.terminal} cannot be combined with {feature}; use terminal: tail"
        )


def require_own_inputs(what: str, settings: Settings) -> None:
    """Refuse what a user would give in torques, where the controllers know only accelerations."""
    if settings.accelerations:
        raise InputError(
            f"{what} cannot be combined with robot.description, since the controllers then plan "
            "accelerations and know nothing of torques"
        )


def require_fixed_safe_inputs(network: Network, objectives: Mapping[str, Objective]) -> None:
    """The others count on a lost member's safe input, to keep a limit that they share with it."""
    for name, own in objectives.items():
        if own.holds and network.shared_limits_on([name]):
            raise InputError(
                f"{name} shares a limit on inputs, so its u_safe must be a number, and not hold"
            )


def can_relearn(settings: Settings) -> bool:
    return settings.solver == "fast" and not settings.has_terminal_set


def require_means_to_relearn(
    network: Network, settings: Settings, policies: Mapping[str, FaultPolicy]
) -> None:
    """Refuse now what would otherwise fail only once the plant has changed."""
    if settings.optional:
        require_feature("optional subsystems", settings)
    if len(settings.optional) == len(network.names):
        raise InputError("every subsystem is optional; at least one must be there from the start")
    if not (callers := [name for name, own in policies.items() if own.relearns]):
        return
    require_feature("relearning", settings)
    if all(own.probing for own in policies.values()):
        return
    for name in callers:
        for learner in network.incoming(name, settings.locality + 1):
            for source in network.sources(learner, settings.locality):
                if policies[source].probing is None:
                    raise InputError(
                        f"on_mismatch: relearn needs data.dither: say how hard {source} may be "
                        "excited" + f" when {name} relearns" * (source != name)
                    )


def require_needs_heard(
    network: Network, settings: Settings, policies: Mapping[str, FaultPolicy]
) -> None:
    """A subsystem can miss only those that it plans with."""
    for name, own in policies.items():
        for other in own.needs:
            if other == name or other not in network.partners(name, settings.locality):
                raise InputError(
                    f"{name} needs {other}, which is not among the others that it plans with; "
                    "join them by an edge, or raise controller.locality"
                )


def require_distributed(settings: Settings) -> None:
    if settings.solver not in DISTRIBUTED:
        raise InputError(
            f"controller.solver: {settings.solver} is for `d3lmpc simulate`; "
            f"over ROS 2 choose from {', '.join(DISTRIBUTED)}"
        )


def require_terminal_set(name: str, objective: Objective, size: Size, settings: Settings) -> None:
    """Refuse what the set and its certificate do not cover."""
    unsupported = {
        "controller.history": settings.history,
        "measured disturbances": size.disturbances,
        "a set-point": settings.offset_free or objective.setpoint.any(),
        "limits.du_max": np.isfinite(objective.du_max).any(),
    }
    for what, used in unsupported.items():
        if used:
            raise InputError(f"terminal: {settings.terminal} cannot be combined with {what}")
    normals, bounds = objective.finite_limits()
    if not len(normals) or (bounds <= 0).any():
        raise InputError(
            f"terminal: {settings.terminal} needs limits on {name}, with zero strictly inside them"
        )
