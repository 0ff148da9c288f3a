"""The ROS parameters of a controller node."""

from collections.abc import Sequence
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.exceptions import ParameterException
from rclpy.node import Node
from rclpy.parameter import Parameter

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.objective import HOLD, Objective
from d3lmpc_core.problem.settings import Settings

# Parameter name: field of `Settings`, description.
FIXED = {
    "period": ("period", "Seconds from one step to the next."),
    "controller.horizon": ("free_horizon", "Steps that each plan looks ahead."),
    "controller.locality": ("locality", "Hops within which a disturbance is confined."),
    "controller.solver": ("solver", "The distributed solver."),
    "controller.tolerance": ("tolerance", "Residual at which to stop, relative to the signals."),
}
# Parameter name: field of `Objective`, description.
LIVE = {
    "limits.u_min": ("u_min", "The least value of each input."),
    "limits.u_max": ("u_max", "The greatest value of each input."),
    "limits.du_max": ("du_max", "The greatest change of each input in one step."),
    "limits.u_safe": ("u_safe", "The input sent when there is no plan to follow, or hold."),
    "limits.x_min": ("x_min", "The least value of each state."),
    "limits.x_max": ("x_max", "The greatest value of each state."),
}


def declare(
    node: Node, settings: Settings, objective: Objective, ignore_arguments: bool
) -> dict[str, Any]:
    """Returns the changes to the objective that the node's ROS arguments ask for."""
    declarations: list[Any] = [
        (
            name,
            getattr(settings, key),
            # A period of 1 is as good as 1.0.
            ParameterDescriptor(description=text, read_only=True, dynamic_typing=True),
        )
        for name, (key, text) in FIXED.items()
    ]
    for name, (key, text) in LIVE.items():
        of_torques = settings.accelerations and key not in ("x_min", "x_max")
        if (values := getattr(objective, key).tolist()) and not of_torques:
            descriptor = ParameterDescriptor(
                description=text,
                additional_constraints=f"A number, or a list of {len(values)}.",
                dynamic_typing=True,
            )
            holds = key == "u_safe" and objective.holds
            declarations.append((name, HOLD if holds else values, descriptor))
    try:
        declared = node.declare_parameters("", declarations, ignore_arguments)
    except ParameterException as error:
        raise InputError(f"{node.get_fully_qualified_name()}: {error}") from None
    defaults = {name: value for name, value, _ in declarations}
    changed = [given for given in declared if given.value != defaults[given.name]]
    for given in changed:
        if given.name in FIXED:
            raise InputError(
                f"{given.name} must be the same for all nodes; set it in the scenario, "
                f"not for {node.get_fully_qualified_name()}"
            )
    return objective_changes(changed)


def objective_changes(parameters: "Sequence[Parameter[Any]]") -> dict[str, Any]:
    return {LIVE[given.name][0]: given.value for given in parameters if given.name in LIVE}
