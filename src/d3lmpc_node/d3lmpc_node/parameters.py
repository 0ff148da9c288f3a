"""The ROS parameters of a controller node."""

from collections.abc import Sequence
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.parameter import Parameter

from d3lmpc_core.objective import Objective
from d3lmpc_core.settings import Settings

# Parameter name: field of `Settings`, description.
FIXED = {
    "period": ("period", "Seconds from one step to the next."),
    "controller.horizon": ("horizon", "Steps that each plan looks ahead."),
    "controller.locality": ("locality", "Hops within which a disturbance is confined."),
    "controller.solver": ("solver", "The distributed solver."),
    "controller.tolerance": ("tolerance", "Residual at which to stop, relative to the signals."),
}
# Parameter name: field of `Objective`, description.
LIVE = {
    "limits.u_min": ("u_min", "The least value of each input."),
    "limits.u_max": ("u_max", "The greatest value of each input."),
    "limits.du_max": ("du_max", "The greatest change of each input in one step."),
    "limits.u_safe": ("u_safe", "The input sent when there is no plan to follow."),
    "limits.x_min": ("x_min", "The least value of each state."),
    "limits.x_max": ("x_max", "The greatest value of each state."),
}


def declare(node: Node, settings: Settings, objective: Objective) -> None:
    declarations: list[Any] = [
        (name, getattr(settings, key), ParameterDescriptor(description=text, read_only=True))
        for name, (key, text) in FIXED.items()
    ]
    for name, (key, text) in LIVE.items():
        if values := getattr(objective, key).tolist():
            descriptor = ParameterDescriptor(
                description=text,
                additional_constraints=f"A number, or a list of {len(values)}.",
                dynamic_typing=True,
            )
            declarations.append((name, values, descriptor))
    node.declare_parameters("", declarations)


def objective_changes(parameters: "Sequence[Parameter[Any]]") -> dict[str, Any]:
    return {LIVE[given.name][0]: given.value for given in parameters if given.name in LIVE}
