"""Records a simulated plant in one process."""

from d3lmpc.offline.torque_loop import TorqueLoop
from d3lmpc.progress import Progress
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.experiment import Experiment
from d3lmpc_core.runtime.in_process import InProcessLoop


def record(problem: Problem, progress: Progress | None = None) -> dict[str, Recording]:
    """Excite the simulated plant just as the nodes would."""
    simulator, group, plan = problem.simulator(record=True), problem.group(), problem.recording_plan
    assert plan is not None
    controller = Controller(group, Experiment(group, problem.excitations, plan), plan.steps)
    dynamics = problem.dynamics
    loop = InProcessLoop(controller) if dynamics is None else TorqueLoop(controller, dynamics)
    while controller.recordings is None:
        if progress is not None:
            progress.show("recording", simulator.step, plan.steps)
        simulator.advance(loop.step(simulator.measured, simulator.step).u)
    return dict(controller.recordings)
