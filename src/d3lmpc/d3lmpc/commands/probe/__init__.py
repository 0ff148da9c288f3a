"""`d3lmpc probe`: reads each device and shows what it says. It writes and publishes nothing."""

import importlib
from contextlib import ExitStack

from d3lmpc.commands import terminal
from d3lmpc.commands.probe.survey import Survey, rounded_up
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.hardware import DEVICES
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError, RunError
from d3lmpc_node.process.installation import require_ros


def probe(problem: Problem) -> int:
    if not problem.scenario.bridged:
        *others, last = (f"no {kind}" for kind in DEVICES)
        raise InputError(
            f"there is no device to probe: the scenario has {', '.join(others)} and {last}"
        )
    wiring = Wiring(problem)
    wiring.check_here()
    surveys: list[Survey] = []
    with ExitStack() as held:
        stand_in = next(iter(wiring.stand_in(held).values()), None)
        for kind, own in wiring.kinds.items():
            if DEVICES[kind].is_ros:
                require_ros()
            # Imported here, since a scenario needs only the libraries of its own devices.
            module = importlib.import_module(f"d3lmpc.commands.probe.{kind}")
            surveys += module.survey(problem, own.parameters, stand_in)

    console = terminal.console()
    surveys.sort(key=lambda own: problem.network.position[own.name])
    for survey in surveys:
        console.print(survey.render())
        console.print()
    period, slowest = problem.scenario.period, max(surveys, key=lambda own: own.shortest_period)
    faults = [f"{own.name}: {fault}" for own in surveys for fault in own.faults]
    if shortest := slowest.shortest_period:
        line = f"shortest period: {rounded_up(shortest):g} s, set by {slowest.name}"
        console.print(terminal.plain(f"{line}; the scenario has {period:g} s"))
    if shortest > period:
        faults.append(f"{slowest.name} is too slow; raise period to {rounded_up(shortest):g}")
    if faults:
        raise RunError("\n".join(terminal.plain(fault).plain for fault in faults))
    return 0
