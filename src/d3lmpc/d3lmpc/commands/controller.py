"""The `controller` executable: some subsystems' nodes, with no launcher and no monitor."""

import json
import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import yaml
from rclpy.logging import get_logger
from rclpy.node import Node
from threadpoolctl import threadpool_limits

from d3lmpc.launcher.isolation import claim_namespace
from d3lmpc.launcher.plan import assignment_of
from d3lmpc.launcher.wiring import require_no_description
from d3lmpc.processes.controllers import follow
from d3lmpc.scenario.load import load_scenario, suggestion
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.capabilities import require_distributed
from d3lmpc_core.topics import topic
from d3lmpc_node.controller import parameters
from d3lmpc_node.controller.assignment import Assignment
from d3lmpc_node.controller.host import Host
from d3lmpc_node.process.console import outlive_console
from d3lmpc_node.process.loop import Process
from d3lmpc_node.process.signals import ignore_stop_signals

# A namespace that no ROS argument would choose shows whether one has moved the node.
_UNMOVED = "/_d3lmpc"
_log = logging.getLogger("d3lmpc")


class _RosHandler(logging.Handler):
    """Notes on the scenario and its files obey `--log-level` too."""

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to the line that logs.
        if record.levelno > logging.INFO:
            get_logger("d3lmpc").warning(record.getMessage())
        else:
            get_logger("d3lmpc").info(record.getMessage())


def run_controllers(ros_arguments: Sequence[str], signals: list[int]) -> int:
    """Control until a signal comes, and return the exit status."""
    _log.handlers = [_RosHandler()]
    with ExitStack() as held, threadpool_limits(1):
        status = Process(None, signals, ros_arguments).run(lambda p, _: _start(p, held), None)
    ignore_stop_signals()
    return status


def _start(process: Process, held: ExitStack) -> None:
    given, moved_to = _read_ros_arguments()
    problem, names = _resolve(given)
    scenario = problem.scenario
    require_distributed(problem.settings)
    require_no_description(problem)
    if scenario.ros.discovery == "loopback":
        _log.warning("ros.discovery confines launched runs only; this node follows its environment")
    if scenario.plant.kind == "external" and (
        scenario.ends or "steps" in scenario.model_fields_set
    ):
        _log.warning("steps ends launched runs only; this node goes on until it is stopped")
    if scenario.data.record and scenario.data.saved is None:
        raise InputError("data.record: give data.saved too, since no run's folder keeps the data")
    data = problem.given_data(names)
    if problem.settings.realtime:
        outlive_console()
    process.namespace = rig = scenario.ros.namespace
    parts = [None] if len(names) == len(problem.network.names) else names
    for part in parts:
        held.enter_context(claim_namespace(rig, part))

    homes = {name: topic(moved_to or rig, name) for name in names}
    if moved_to is not None and len(names) == 1:
        homes = {names[0]: moved_to}
    # By way of JSON, the nodes get just what a launcher would tell them, and so no model.
    told = json.dumps(assignment_of(problem, names, scenario.data.saved).as_json())
    own_data = None if data is None else {name: data[name] for name in names}
    running = Host(process, Assignment.from_json(json.loads(told)), own_data, homes)
    follow(process, running, problem.sources(over_ros=True))


def _read_ros_arguments() -> tuple[dict[str, Any], str | None]:
    """The parameters for this process, and the namespace that it is moved to, if any.

    The nodes' own names depend on these, so a node that lives for a moment reads them.
    """
    reader = Node(
        "controller",
        namespace=_UNMOVED,
        enable_rosout=False,
        start_parameter_services=False,
        automatically_declare_parameters_from_overrides=True,
    )
    given = {name: own.value for name, own in reader.get_parameters_by_prefix("").items()}
    namespace = reader.get_namespace()
    reader.destroy_node()
    return given, None if namespace == _UNMOVED else namespace


def _resolve(given: Mapping[str, Any]) -> tuple[Problem, list[str]]:
    """A parameter with the name of a scenario key overrides that key."""
    if not isinstance(source := given.get("scenario"), str):
        raise InputError(
            "give the scenario's file, as in --ros-args -p scenario:=FILE -p subsystems:=[s0,s1]; "
            "in a parameter file, these two belong under /**"
        )
    names = given.get("subsystems", [])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"subsystems must be a list of names such as [s0,s1], not {names}")
    keys = {"ros.use_sim_time": True} if given.get("use_sim_time") else {}
    for key, value in given.items():
        if key != "subsystems" and key.split(".")[0] in Scenario.model_fields:
            # A node's limit beats the scenario's, even one that is given for its subsystem.
            owners = names if key in parameters.LIVE else []
            for target in [f"subsystems.{name}.{key}" for name in owners] or [key]:
                keys[target] = value
    written = {key: _as_yaml(value) for key, value in keys.items()}
    problem = Problem(load_scenario(source, written))
    for name in names:
        if name not in problem.network.sizes:
            hint = suggestion(name, problem.network.names)
            raise InputError(f"subsystems: there is no subsystem {name}; {hint}")
    return problem, problem.network.ordered(set(names) or problem.network.names)


def _as_yaml(value: Any) -> str:
    plain = value.tolist() if hasattr(value, "tolist") else value
    return yaml.safe_dump(plain)
