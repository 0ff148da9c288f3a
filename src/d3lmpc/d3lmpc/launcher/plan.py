"""Turns a scenario into a list of processes and their parameters."""

import json
import math
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx

from d3lmpc.launcher import dds, isolation
from d3lmpc.launcher.respawn import MOST_TRIES
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.results.folder import LIFELINE, ROS_LOGS
from d3lmpc.scenario.arguments import SUBSYSTEMS_PER_PROCESS, Options
from d3lmpc.scenario.load import suggestion
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.atomic_write import write_atomically
from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.network import Network
from d3lmpc_node.controller.assignment import Assignment
from d3lmpc_node.process.lifeline import hold_lifeline

_ONE_BLAS_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)


@dataclass(frozen=True)
class PlannedProcess:
    """`module.start` gets `parameters`. A run cannot go on without a `vital` process.

    Its parameters are in the run's `folder`, and its outcome and checkpoint in `runtime`.
    """

    name: str
    module: str
    parameters: dict[str, Any]
    folder: Path
    runtime: Path
    description: str
    vital: bool = True
    # How often in a row it is started again.
    tries: float = 0
    # How much longer than others it may take to end.
    seconds_to_stop: float = 0.0

    @property
    def file(self) -> Path:
        return self.folder / f"{self.name}.json"

    @property
    def state(self) -> Path:
        return self.runtime / self.name

    @property
    def is_recorder(self) -> bool:
        """Whether control goes on as before without it."""
        return self.name == "monitor" and not self.vital

    @property
    def command(self) -> list[str]:
        return [sys.executable, "-m", "d3lmpc_node", self.module, str(self.file)]


def shares(problem: Problem, options: Options) -> list[list[str]]:
    """The subsystems to control on this machine, split over its processes."""
    hosts, network = problem.scenario.hosts, problem.network
    if options.host is not None and options.host not in hosts:
        hint = suggestion(options.host, hosts) if hosts else "the scenario lists no hosts"
        raise InputError(f"host: there is no host {options.host}; {hint}")
    names = network.names if options.host is None else hosts[options.host]
    if not names:
        return []
    most = min(len(names), dds.MOST_PROCESSES)
    # The paper's solver has enough to compute for a core at any size.
    is_fast = problem.settings.solver == "fast"
    useful = math.ceil(len(names) / SUBSYSTEMS_PER_PROCESS) if is_fast else most
    count = options.processes or min(len(os.sched_getaffinity(0)), useful, most)
    if count > most:
        raise InputError(f"processes: at most {most} for {len(names)} subsystems, not {count}")
    order = _neighbours_together(network, names)
    cuts = [len(order) * k // count for k in range(count + 1)]
    return [network.ordered(order[cuts[k] : cuts[k + 1]]) for k in range(count)]


def hosts_plant(problem: Problem, options: Options) -> bool:
    """Whether the simulator or the bridge, if there is one, runs on this machine."""
    scenario = problem.scenario
    return options.host in (None, scenario.plant.host or next(iter(scenario.hosts), None))


def on_loopback(problem: Problem, options: Options) -> bool:
    discovery = problem.scenario.ros.discovery
    return discovery == "loopback" or (discovery is None and options.host is None)


def count_processes(problem: Problem, options: Options) -> int:
    """The controllers' and the monitor, and those that run beside the plant if that is here."""
    scenario = problem.scenario
    hardware_here = scenario.bridged and hosts_plant(problem, options)
    beside = hardware_here * (1 + bool(scenario.stand_in)) + _follows_trajectories(problem, options)
    return len(shares(problem, options)) + 1 + beside


def assignment_of(
    problem: Problem, names: Sequence[str], data_folder: Path | None, monitor: Path | None = None
) -> Assignment:
    scenario = problem.scenario
    return Assignment(
        group=problem.group_over_ros(names),
        excitations={name: problem.excitations[name] for name in names},
        recording_plan=problem.recording_plan,
        data_folder=data_folder,
        use_sim_time=scenario.ros.use_sim_time,
        autostart=scenario.ros.autostart,
        last_step=problem.last_step,
        shadow=scenario.shadow,
        monitor=monitor,
        relearned_folder=scenario.data.saved,
        joints=[joint for joint in problem.robot.joints if joint.subsystem in names],
        planar={name: own for name in names if (own := problem.robot.planar_states(name))},
    )


def plan_processes(
    problem: Problem,
    wiring: Wiring,
    options: Options,
    members: Sequence[Sequence[str]],
    folder: Path,
    runtime: Path,
    data_folder: Path,
    record: bool,
    held: ExitStack,
) -> list[PlannedProcess]:
    """Every process of this machine, with its parameter file written to `folder`.

    `held` takes what must stay reserved until the run ends.
    """
    scenario = problem.scenario
    planned = partial(PlannedProcess, folder=folder, runtime=runtime)
    realtime, respawn = problem.settings.realtime, scenario.ros.respawn
    tries = math.inf if respawn == "always" else MOST_TRIES if respawn else 0
    simulates = problem.plant is not None and hosts_plant(problem, options)
    watch: dict[str, Any] = {
        "folder": str(folder.parent),
        "shares": members,
        "simulates": simulates,
        "record": record,
        "alone": options.host is None,
    }
    if simulates:
        name, module = "plant", "d3lmpc.processes.simulator"
    elif scenario.bridged:
        name, module = "monitor", "d3lmpc.processes.bridge_monitor"
    else:
        name, module = "monitor", "d3lmpc.processes.monitor"
    vital = simulates or not realtime
    what, most = f"the {name} process", 0 if vital else math.inf
    processes = [planned(name, module, watch, description=what, vital=vital, tries=most)]
    if scenario.bridged and hosts_plant(problem, options):
        if devices := wiring.stand_in(held):
            module = "d3lmpc.processes.stand_in"
            processes.append(planned("stand_in", module, devices, description="the stand-in"))
        bridge = wiring.bridge_parameters(record)
        module, seconds = "d3lmpc_node.hardware.bridge", wiring.seconds_to_stop()
        processes.append(
            planned(
                "bridge",
                module,
                bridge,
                description="the bridge",
                tries=tries,
                seconds_to_stop=seconds,
            )
        )
    if _follows_trajectories(problem, options):
        module, what = "d3lmpc_node.trajectories.server", "the server of trajectories"
        given = _trajectory_parameters(problem)
        processes.append(
            planned("trajectories", module, given, description=what, vital=False, tries=tries)
        )
    sources = problem.sources(over_ros=True)
    for number, names in enumerate(members):
        assignment = assignment_of(problem, names, data_folder, processes[0].state)
        partners = assignment.group.remote_partners
        nearby = ([name for name in share if name in partners] for share in members)
        assignment = replace(assignment, nearby=[own for own in nearby if own])
        processes.append(
            planned(
                f"controllers{number}",
                "d3lmpc.processes.controllers" if sources else "d3lmpc_node.controller.host",
                assignment.as_json() | {"sources": sources},
                description=f"the process controllers{number} ({', '.join(names)})",
                vital=not realtime,
                tries=tries,
            )
        )

    environment: dict[str, str | None] = {"ROS_DOMAIN_ID": str(isolation.domain())}
    environment |= _ONE_BLAS_THREAD | {"ROS_LOG_DIR": str(folder.parent / ROS_LOGS)}
    if on_loopback(problem, options):
        environment |= dds.loopback_environment(folder, isolation.domain(), len(processes))
    else:
        environment |= dds.system_environment(folder)
    watch["reporters"] = [str(own.state) for own in processes[len(processes) - len(members) :]]
    held.enter_context(hold_lifeline(folder.parent / LIFELINE))
    shared = {
        "environment": environment,
        "batch": not realtime,
        "namespace": scenario.ros.namespace,
        "lifeline": str(folder.parent / LIFELINE),
    }
    for process in processes:
        content = shared | {"state": str(process.state), "parameters": process.parameters}
        write_atomically(process.file, json.dumps(content).encode())
    return processes


def _follows_trajectories(problem: Problem, options: Options) -> bool:
    """Their times are those of a clock, which a plant in lock-step does not keep."""
    settings = problem.settings
    can = settings.realtime and not settings.has_terminal_set and problem.scenario.steps > 0
    return can and bool(problem.robot.joints) and hosts_plant(problem, options)


def _trajectory_parameters(problem: Problem) -> dict[str, Any]:
    joints, limits = problem.robot.joints, []
    for joint in joints:
        own = problem.objectives[joint.subsystem]
        limits.append([joint.origin + end[joint.position] for end in (own.x_min, own.x_max)])
    return {
        "joints": joints,
        "limits": limits,
        "wrapping": [bool(problem.policies[j.subsystem].angles[j.position]) for j in joints],
        "period": problem.settings.period,
        "preview": problem.settings.depth,
        "shadow": problem.scenario.shadow,
    }


def _neighbours_together(network: Network, names: Sequence[str]) -> list[str]:
    """An order whose stretches have few edges between them, and so few messages to send."""
    graph = network.graph.subgraph(names).to_undirected()

    def edge_length(order: Sequence[str]) -> int:
        place = {name: number for number, name in enumerate(order)}
        return sum(abs(place[j] - place[i]) for j, i in graph.edges)

    given = network.ordered(names)
    sorted_graph = nx.Graph()
    sorted_graph.add_nodes_from(given)
    sorted_graph.add_edges_from(sorted(graph.edges))
    return min(given, list(nx.dfs_preorder_nodes(sorted_graph)), key=edge_length)
