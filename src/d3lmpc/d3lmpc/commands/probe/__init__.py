"""`d3lmpc probe`: reads each device and shows what it says. It writes and publishes nothing."""

from contextlib import ExitStack

from d3lmpc.commands import terminal
from d3lmpc.commands.probe.survey import Survey, rounded_up
from d3lmpc.launcher import hardware
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError, RunError
from d3lmpc_node.process.installation import require_ros


def probe(problem: Problem) -> int:
    if not problem.scenario.bridged:
        raise InputError("there is no device to probe: the scenario has no joints and no modbus")
    wiring = Wiring(problem)
    hardware.check_wiring(problem, wiring)
    surveys: list[Survey] = []
    with ExitStack() as held:
        stand_ins = {}
        if problem.scenario.stand_in is not None:
            stand_ins = hardware.stand_in_parameters(problem, wiring, held)
        # Imported here, since a scenario needs only the libraries of its own devices.
        if wiring.modbus:
            from d3lmpc.commands.probe.modbus import survey_modbus

            surveys += survey_modbus(problem, wiring.modbus, stand_ins.get("inverters"))
        if wiring.joints:
            require_ros()
            from d3lmpc.commands.probe.joints import survey_joints

            surveys += survey_joints(problem, wiring.joints, stand_ins.get("pendulums"))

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
