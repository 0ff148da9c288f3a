"""`d3lmpc simulate`: a run in one process, with no ROS."""

from pathlib import Path

from d3lmpc.files.text_files import expand_home
from d3lmpc.offline.simulation import Simulation
from d3lmpc.progress import Progress
from d3lmpc.rehearsal.verdict import warn_of_verdict
from d3lmpc.results.conclusion import conclude
from d3lmpc.results.folder import LOG, NODES, SCENARIO, claim_folder
from d3lmpc.results.retention import Retention
from d3lmpc.results.tables import RunTables, write_log
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import DataError, RunError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.runtime.in_process import InProcessLoop


def simulate(problem: Problem, name: str, out: Path | None, overwrite: bool) -> int:
    """Write a run's folder, print its summary, and return the exit status."""
    progress, status, error = Progress(), "completed", ""
    claim_folder(name, out, overwrite, problem.scenario, only_check=True)
    recorded: dict[str, Recording] = {}
    try:
        simulation = Simulation(problem, progress, recorded.update)
    except DataError as refusal:
        if recorded:
            # An earlier run is not replaced for a mere recording.
            unused = None if out and (expand_home(out) / SCENARIO).exists() else out
            path = claim_folder(name, unused, overwrite, problem.scenario) / LOG
            write_log(path, problem.group(), problem.as_logged(recorded))
            refusal.add_note(f"the recording is kept as {path}")
        raise
    finally:
        progress.close()
    if simulation.learned.recorded is None and isinstance(simulation.stepper, InProcessLoop):
        warn_of_verdict(problem, simulation.stepper)
    folder = claim_folder(name, out, overwrite, problem.scenario)
    simulation.files.target = folder / NODES
    if simulation.learned.recorded is not None:
        write_log(folder / LOG, simulation.group, problem.as_logged(simulation.learned.recorded))
    if retention := Retention.of(folder, problem.scenario):
        retention.make_room()
    tables, final_state = RunTables(folder, simulation.group, retention), simulation.simulator.x
    try:
        for step in simulation:
            tables.add(step)
            final_state = simulation.simulator.x
            progress.show("controlling", step.step + 1, problem.scenario.steps)
    except KeyboardInterrupt:
        status = "interrupted"
    except RunError as failure:
        status, error = "failed", str(failure)
    progress.close()
    tables.close(final_state)
    extra = simulation.learned.summary
    return conclude(folder, simulation.group, status, error, extra, problem.dynamics)
