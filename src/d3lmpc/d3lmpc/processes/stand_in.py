"""The process that plays the hardware of a demo."""

import time
from typing import Any

from d3lmpc_node.process.loop import Process

# The devices outlast the bridge, which has the safe inputs to deliver.
_LINGER_SECONDS = 1.0


def start(process: Process, parameters: dict[str, Any]) -> None:
    if robot := parameters.get("pendulums") or parameters.get("arm"):
        from plant_sim.joint_robot import JointRobot

        process.add(JointRobot(process.namespace, process.every, **robot))
    else:
        from plant_sim.inverters import serve_inverters

        process.plain_node("inverters")
        serve_inverters(**parameters["inverters"])
    process.at_end(lambda: time.sleep(_LINGER_SECONDS))
