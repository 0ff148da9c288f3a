"""What `d3lmpc launch` and the launch files share: all but starting and stopping processes."""

import os
import shlex
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

from d3lmpc.launcher import dds, isolation
from d3lmpc.launcher.plan import (
    PlannedProcess,
    count_processes,
    hosts_plant,
    on_loopback,
    plan_processes,
    shares,
)
from d3lmpc.launcher.respawn import MOST_TRIES, Respawner
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.offline import solvers
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.rehearsal.verdict import warn_of_verdict
from d3lmpc.results.conclusion import conclude
from d3lmpc.results.folder import NODES, claim_folder
from d3lmpc.results.summary import write_summary
from d3lmpc.scenario.arguments import resolve
from d3lmpc_core.errors import DataError, NotLocalizableError
from d3lmpc_core.identification.saved_data import SavedData
from d3lmpc_core.problem.capabilities import require_distributed
from d3lmpc_node.hardware.devices import IDLE
from d3lmpc_node.process.installation import require_ros
from d3lmpc_node.process.outcome import LAUNCHER, Outcome


class Run:
    """Building one refuses bad input, and prepares the folder and `processes`."""

    def __init__(
        self, source: str, arguments: Mapping[str, str], ros_arguments: Sequence[str] = ()
    ) -> None:
        problem, options = resolve(source, arguments)
        scenario = problem.scenario
        require_distributed(problem.settings)
        require_ros()
        members = shares(problem, options)
        if on_loopback(problem, options):
            asked_for = scenario.ros.discovery is not None
            dds.require_loopback(isolation.domain(), count_processes(problem, options), asked_for)
        wiring = Wiring(problem)
        if hosts_plant(problem, options):
            wiring.check_here()
        local = [name for share in members for name in share]
        claim_folder(source, options.out, options.overwrite, scenario, only_check=True)
        data = problem.given_data(local)
        if data is not None and len(data) == len(problem.network.names):
            # Learning once here refuses unusable data before any process starts.
            try:
                warn_of_verdict(problem, solvers.from_data(problem.group(), data))
            except NotLocalizableError as error:
                if error.cure:
                    raise
                raise with_smallest_locality(problem, error.subsystem, error.leak, data) from None

        self._held = ExitStack()
        self.namespace, self._ros_arguments = scenario.ros.namespace, ros_arguments
        part = None if options.host is None else f"the host {options.host}"
        self._held.enter_context(isolation.claim_namespace(self.namespace, part))
        self._respawner = Respawner() if scenario.ros.respawn else None
        self.folder = claim_folder(source, options.out, options.overwrite, scenario)
        nodes = self.folder / NODES
        nodes.mkdir()
        logged = scenario.data.file is not None
        data_folder = nodes if logged else scenario.data.saved or nodes
        self._problem = problem
        self._saved = SavedData.under(data_folder, problem.network, problem.settings)
        self._unsaved = [name for name in local if not self._saved.path(name).exists()]
        if data is not None and logged:
            for name in local:
                self._saved.save(name, data[name])
        self.processes = plan_processes(
            problem, wiring, options, members, nodes, data_folder, data is None, self._held
        )
        self.environment = {LAUNCHER: str(os.getpid())}

        watches_all = self.processes[0].parameters["simulates"] or not local
        self._group = problem.group(None if watches_all else local)
        self._endless, self._shadow = not scenario.ends, scenario.shadow
        self._status: str | None = None
        self._error, self._exit_status = "", 0
        write_summary(
            self.folder, self._group, "failed", "the run has not ended", {}, problem.dynamics
        )

    def interrupt(self) -> None:
        self._status = self._status or "interrupted"

    @property
    def over(self) -> bool:
        """Whether all processes must stop."""
        return self._status is not None

    def note_exit(self, process: PlannedProcess, code: int) -> float | None:
        """Take note that a process has ended. Returns the seconds until it must start again."""
        if (outcome := Outcome.read(process.file)) is None:
            # The others wait for an outcome when they hand over their reports.
            (outcome := Outcome()).write(process.file)
        if self.over:
            return None
        what = f"{process.description} {_how_it_ended(code)}"
        if outcome.finished:
            self._status = "completed"
        elif outcome.error or process.vital:
            self._status, self._exit_status = "failed", outcome.exit_status
            self._error = outcome.error or what
        elif code and self._respawner and (pause := self._respawner.pause(process.name)):
            print(f"warning: {what}; restarting it in {pause:g} s", file=sys.stderr, flush=True)
            return pause
        else:
            tried = f", after {MOST_TRIES} restarts" if code and self._respawner else ""
            text = f"warning: {what}{tried}; the others go on. Restart it with"
            print(f"{text}\n  {shlex.join(self.command(process))}", file=sys.stderr, flush=True)
        return None

    def command(self, process: PlannedProcess) -> list[str]:
        return [*process.command, *self._ros_arguments]

    def note_start(self, process: PlannedProcess) -> None:
        Outcome.forget(process.file)

    def finish(self) -> int:
        """Once all processes have ended: write the results, and return the exit status."""
        self._held.close()
        outcomes = [Outcome.read(process.file) or Outcome() for process in self.processes]
        status = self._status or "interrupted"
        if status == "interrupted" and any(outcome.finished for outcome in outcomes):
            status = "completed"
        # A bridge knows only as it ends that some device was never reached.
        if status != "failed" and (late := next((own for own in outcomes if own.error), None)):
            status, self._error, self._exit_status = "failed", late.error, late.exit_status
        if leak := next((outcome.leak for outcome in outcomes if outcome.leak), None):
            self._error = self._explain_leak(*leak)
        extra: dict[str, object] = {"shadow": True} if self._shadow else {}
        for outcome in outcomes:
            extra |= outcome.summary
        if IDLE in extra:
            # The controllers may have saved it while they were being stopped.
            for name in self._unsaved:
                self._saved.path(name).unlink(missing_ok=True)
        code = conclude(
            self.folder, self._group, status, self._error, extra, self._problem.dynamics
        )
        # Being stopped is how a run with an external plant ends.
        return 0 if self._endless and status == "interrupted" else self._exit_status or code

    def _explain_leak(self, subsystem: str, leak: float) -> str:
        """A node cannot try a larger locality, but all their data together can."""
        problem, recordings = self._problem, None
        if problem.plant is None:
            try:
                recordings = {name: self._saved.load(name) for name in problem.network.names}
            except DataError:
                return self._error
        return str(with_smallest_locality(problem, subsystem, leak, recordings))


def _how_it_ended(code: int) -> str:
    if code < 0:
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with status {code}" if code else "was stopped"
