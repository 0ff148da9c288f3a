"""What `d3lmpc launch` and the launch files share: all but starting and stopping processes."""

import math
import os
import shlex
import signal
import sys
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from d3lmpc.launcher import dds, isolation
from d3lmpc.launcher.plan import (
    PlannedProcess,
    count_processes,
    hosts_plant,
    on_loopback,
    plan_processes,
    shares,
)
from d3lmpc.launcher.respawn import Respawner
from d3lmpc.launcher.runtime_folder import runtime_folder
from d3lmpc.launcher.wiring import Wiring
from d3lmpc.offline import solvers
from d3lmpc.offline.locality import with_smallest_locality
from d3lmpc.rehearsal.verdict import warn_of_verdict
from d3lmpc.results.conclusion import conclude
from d3lmpc.results.folder import NODES, UnwritableError, claim_folder, numbered_runs
from d3lmpc.results.retention import Retention
from d3lmpc.results.summary import RUNNING, fail_if_abandoned, summarize, write_summary
from d3lmpc.scenario.arguments import Options, resolve
from d3lmpc.scenario.records import RecordKeys
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.errors import DataError, InputError, NotLocalizableError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import SavedData
from d3lmpc_core.problem.capabilities import require_distributed
from d3lmpc_node.hardware.devices import IDLE
from d3lmpc_node.process.installation import require_ros
from d3lmpc_node.process.outcome import LAUNCHER, Outcome

_SIZE_IN_MEMORY = 16 * 10**6
# All processes stop at once and share the cores, so many need longer.
_GRACE_SECONDS, _GRACE_SECONDS_EACH = 8.0, 0.15
# ROS announces all of a process's topics anew whenever it removes one.
_GRACE_SECONDS_EACH_PAIR = 1e-3


class Run:
    """Building one refuses bad input, and prepares the folder and `processes`."""

    def __init__(
        self, source: str, arguments: Mapping[str, str], ros_arguments: Sequence[str] = ()
    ) -> None:
        problem, options = resolve(source, arguments)
        scenario = problem.scenario
        require_distributed(problem.settings)
        require_ros()
        if "steps" in scenario.model_fields_set and not scenario.ends:
            _warn(
                "with a driver of your own, the run goes on until it is stopped; "
                f"to end it after {scenario.steps} steps, set stop_after_steps: true"
            )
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

        self.namespace, self._ros_arguments = scenario.ros.namespace, ros_arguments
        self.is_realtime = problem.settings.realtime
        self.environment = {LAUNCHER: str(os.getpid())}
        self._problem, self._respawner = problem, Respawner()
        watches_all = (problem.plant is not None and hosts_plant(problem, options)) or not local
        self._group = problem.group(None if watches_all else local)
        self._endless, self._shadow = not scenario.ends, scenario.shadow
        self._status: str | None = None
        self._error, self._exit_status = "", 0

        part = None if options.host is None else f"the host {options.host}"
        with ExitStack() as self._held:
            self._held.enter_context(isolation.claim_namespace(self.namespace, part))
            runtime = self._held.enter_context(runtime_folder())
            prepare = partial(self._prepare, source, wiring, members, data, runtime)
            try:
                prepare(options, scenario)
            except UnwritableError as error:
                if options.out or not (scenario.records.folder and self.is_realtime):
                    raise
                _warn(f"{error}; this run keeps only its last records, in memory, until it ends")
                size = min(scenario.record_size or _SIZE_IN_MEMORY, _SIZE_IN_MEMORY)
                in_memory = scenario.model_copy(update={"records": RecordKeys(max_size=size)})
                prepare(options.model_copy(update={"out": runtime / "run"}), in_memory)
            self._held = self._held.pop_all()

    def _prepare(
        self,
        source: str,
        wiring: Wiring,
        members: Sequence[Sequence[str]],
        data: Mapping[str, Recording] | None,
        runtime: Path,
        options: Options,
        scenario: Scenario,
    ) -> None:
        """Fills the run's folder, as `options` and the records of `scenario` choose it."""
        problem, local = self._problem, [name for share in members for name in share]
        self.folder = claim_folder(source, options.out, options.overwrite, scenario)
        nodes, logged = self.folder / NODES, scenario.data.file is not None
        data_folder = nodes if logged else scenario.data.saved or nodes
        self._saved = SavedData.under(data_folder, problem.network, problem.settings)
        self._unsaved = [name for name in local if not self._saved.path(name).exists()]
        try:
            if retention := Retention.of(self.folder, scenario):
                retention.make_room()
            nodes.mkdir()
            if data is not None and logged:
                for name in local:
                    self._saved.save(name, data[name])
            self.processes = plan_processes(
                problem,
                wiring,
                options,
                members,
                nodes,
                runtime,
                data_folder,
                data is None,
                self._held,
            )
            summary = summarize(self.folder, self._group, RUNNING, "", {}, problem.dynamics)
            write_summary(self.folder, summary)
            if scenario.records.folder:
                # After a power cut, no process of the run before was left to say so.
                for earlier in numbered_runs(scenario.records.folder)[-2:-1]:
                    fail_if_abandoned(earlier)
        except OSError as error:
            raise UnwritableError(error, self.folder) from None

    def interrupt(self) -> None:
        self._status = self._status or "interrupted"

    @property
    def over(self) -> bool:
        """Whether all processes must stop."""
        return self._status is not None

    def note_exit(self, process: PlannedProcess, code: int) -> float | None:
        """Take note that a process has ended. Returns the seconds until it must start again."""
        if (outcome := Outcome.read(process.state)) is None:
            # The others wait for an outcome when they hand over their reports.
            (outcome := Outcome()).write(process.state)
        if self.over:
            return None
        what = f"{process.description} {_how_it_ended(code)}"
        error = outcome.error
        if process.is_recorder and outcome.exit_status == InputError.exit_status:
            # A file that it reads has changed or is out of reach, and control needs none.
            what, error = f"{process.description} cannot go on: {error}", ""
        may_restart = not (outcome.finished or error) and (code or math.isinf(process.tries))
        if may_restart and process.tries and not os.path.exists(process.file):  # noqa: PTH110
            # Only a new launch can bring it back, and a service will make one.
            text = f"{what}, and cannot start again without {process.file}"
            if process.is_recorder:
                _warn(f"{text}; control goes on with no records")
                return None
            may_restart, error = False, text
        if may_restart and (pause := self._respawner.pause(process.name, process.tries)):
            if not process.is_recorder:
                _warn(f"{what}; restarting it in {pause:g} s")
            elif not self._respawner.keeps_failing(process.name):
                _warn(f"{what}; control goes on, and it is restarted as soon as it can be")
            return pause
        what += f", after {process.tries:g} restarts" if may_restart and process.tries else ""
        if outcome.finished:
            self._status = "completed"
        elif error or process.vital:
            self._status, self._exit_status = "failed", outcome.exit_status
            self._error = error or what
        else:
            command = shlex.join(self.command(process))
            _warn(f"{what}; the others go on. Restart it with\n  {command}")
        return None

    def command(self, process: PlannedProcess) -> list[str]:
        return [*process.command, *self._ros_arguments]

    def seconds_to_stop(self, process: PlannedProcess) -> float:
        """The time that a process gets to end in good order, before it is killed."""
        crowd = _GRACE_SECONDS_EACH * len(self.processes)
        crowd += _GRACE_SECONDS_EACH_PAIR * len(self._group.members) ** 2
        return _GRACE_SECONDS + crowd + process.seconds_to_stop

    def note_start(self, process: PlannedProcess) -> None:
        Outcome.forget(process.state)

    def finish(self) -> int:
        """Once all processes have ended: write the results, and return the exit status."""
        with self._held:
            return self._conclude()

    def _conclude(self) -> int:
        outcomes = [Outcome.read(process.state) or Outcome() for process in self.processes]
        status = self._status or "interrupted"
        if status == "interrupted" and any(outcome.finished for outcome in outcomes):
            status = "completed"
        # A bridge knows only as it ends that some device was never reached.
        vital = (own for own, p in zip(outcomes, self.processes, strict=True) if not p.is_recorder)
        if status != "failed" and (late := next((own for own in vital if own.error), None)):
            status, self._error, self._exit_status = "failed", late.error, late.exit_status
        if leak := next((outcome.leak for outcome in outcomes if outcome.leak), None):
            self._error = self._explain_leak(*leak)
        extra: dict[str, object] = {"shadow": True} if self._shadow else {}
        for outcome in outcomes:
            extra |= outcome.summary
        if IDLE in extra:
            # The controllers may have saved it while they were being stopped.
            for name in self._unsaved:
                with suppress(OSError):
                    self._saved.path(name).unlink()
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


def _warn(text: str) -> None:
    print(f"warning: {text}", file=sys.stderr, flush=True)


def _how_it_ended(code: int) -> str:
    if code < 0:
        return f"was killed by signal {-code} ({signal.strsignal(-code)})"
    return f"exited with status {code}" if code else "was stopped"
