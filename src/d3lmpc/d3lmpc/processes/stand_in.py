"""The process that plays the hardware of a demo."""

import time
from collections.abc import Callable
from typing import Any

from d3lmpc_node.process.loop import Process

# The devices outlast the bridge, which has the safe inputs to deliver.
_LINGER_SECONDS = 1.0


def start(process: Process, parameters: dict[str, Any]) -> None:
    if robot := parameters.get("pendulums") or parameters.get("arm"):
        from plant_sim.joint_robot import JointRobot

        node = process.add(JointRobot(process.namespace, process.every, **robot))
        process.at_end(lambda: _linger(process, node.publish, robot["interval"]))
    else:
        from plant_sim.inverters import serve_inverters

        process.plain_node("inverters")
        serve_inverters(**parameters["inverters"])
        process.at_end(lambda: time.sleep(_LINGER_SECONDS))


def _linger(process: Process, publish: Callable[[], None], interval: float) -> None:
    """An ending process rings no alarms, but the bridge needs states to brake an arm by."""
    end = time.monotonic() + _LINGER_SECONDS

    def is_over() -> bool:
        publish()
        return time.monotonic() > end

    process.hand_over(is_over, interval)
