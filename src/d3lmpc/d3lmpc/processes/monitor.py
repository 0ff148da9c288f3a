"""The process that keeps a run's records and shows its progress.

It only listens to the controllers, and none of them listens to it.
"""

import logging
import math
import os
import sys
import time
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from d3lmpc_msgs.msg import Heartbeat, Report, Schedule
from diagnostic_msgs.msg import DiagnosticStatus

from d3lmpc.processes.roll_call import RollCall
from d3lmpc.progress import Progress
from d3lmpc.results.folder import SCENARIO
from d3lmpc.results.ledger import Ledger
from d3lmpc.results.retention import Retention
from d3lmpc.results.summary import fail_if_abandoned, learning_summary
from d3lmpc.results.tables import RunTables
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import RunError
from d3lmpc_core.messages import Status
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.process.checkpoint import Checkpoint
from d3lmpc_node.process.loop import Process
from d3lmpc_node.process.outcome import LAUNCHER, Outcome

_TICK_SECONDS = 0.1
_TRIM_SECONDS = 2.0
# How long the last reports may take once the last step is done.
_LINGER_SECONDS = 1.0
# A plant that has sent no new state for so many seconds and periods is said to be awaited.
_IDLE_SECONDS, _IDLE_PERIODS = 2.0, 3
# Starting and matching takes longer with each further process.
_START_SECONDS_EACH = 3.0
# DDS also compares each new topic with all the others, and so each node with each node.
_START_SECONDS_EACH_PAIR = 1e-3


def start(process: Process, parameters: dict[str, Any]) -> None:
    Monitor(process, **parameters)


class Monitor:
    def __init__(
        self,
        process: Process,
        folder: str,
        shares: list[list[str]],
        simulates: bool,
        record: bool,
        alone: bool,
        reporters: Sequence[str] = (),
    ) -> None:
        """`shares` are the subsystems of this machine's processes, and `reporters` the stems of
        their outcomes. `alone` says that there are no others."""
        # The launcher has already said all there is to say about the scenario.
        logging.getLogger("d3lmpc").setLevel(logging.ERROR)
        self._process, self._reporters = process, [Path(file) for file in reporters]
        self._problem = problem = Problem(load_scenario(str(Path(folder, SCENARIO))))
        local = [name for share in shares for name in share]
        self._group = group = problem.group_over_ros(None if simulates or not local else local)
        retention = Retention.of(Path(folder), problem.scenario)
        self._tables = RunTables(Path(folder), group, retention, self._cannot_write)
        scenario = problem.scenario
        # A simulator and a bridge's monitor count the steps themselves.
        self._has_driver = problem.plant is None and not scenario.bridged
        length = scenario.steps if self._has_driver and scenario.ends else math.inf
        first = problem.episodes.steps if simulates else None
        self._ledger = Ledger(self._tables, group, first, length=length)
        self._checkpoint = Checkpoint(None if simulates else process.state)
        self._reports, findings = wire.REPORTS, wire.LATCHED
        if self._checkpoint.content:
            # Old ones are on disk, or may be of a count that the plant has left since.
            self._reports = findings = wire.NEW_REPORTS
        if not simulates:
            self._ledger.resume(Path(folder), self._checkpoint.content.get("origin"))
        self._checkpoint.update(origin=self._ledger.origin)
        if retention:
            retention.trim_logs()
            process.every(_TRIM_SECONDS, retention.trim_logs)
        self._progress = Progress()
        self._had_terminal = problem.settings.realtime and sys.stderr.isatty()
        # The optional subsystems of other machines may never come.
        expected = [i for i in group.members if i in local or i not in problem.settings.optional]
        self._roll = RollCall(problem.network, expected, time.monotonic())
        self._roll.was_ready = self._ledger.steps > 0
        process.at_end(self._hear_last_reports)
        process.at_end(self._close)
        process.at_end(partial(fail_if_abandoned, Path(folder)))

        node = process.plain_node("monitor")
        # The first node of each process reports for it. On other hosts, any may be the first.
        for name in {share[0] for share in shares} | (set(group.members) - set(local)):
            own = partial(topic, process.namespace, name)
            hear_setpoints = partial(self._ledger.setpoints, name)
            node.create_subscription(Report, own("report_setpoints"), hear_setpoints, self._reports)
            hear_schedule = partial(self._ledger.schedule, name)
            node.create_subscription(Schedule, own("report_schedule"), hear_schedule, wire.REPORTS)
            node.create_subscription(Report, own("report"), self._check_report, self._reports)
            node.create_subscription(Heartbeat, own("heartbeat"), self._check_beat, 2)
            hear = partial(self._hear_finding, name)
            node.create_subscription(DiagnosticStatus, own("finding"), hear, findings)
        self._node = node
        self._dropped: set[str] = set()

        self._start_allowance = _START_SECONDS_EACH * len(shares)
        self._start_allowance += round(_START_SECONDS_EACH_PAIR * len(expected) ** 2)
        # In real time, hosts may start in any order and at any time.
        self._patient = problem.settings.realtime and not alone
        self._ended_at: float | None = None
        process.every(_TICK_SECONDS, self._tick)

    def _check_report(self, report: Report) -> None:
        if self._are_members(report.subsystems):
            sizes = [self._problem.network.sizes[name] for name in report.subsystems]
            lengths = [len(own) for own in (report.x, report.u, report.status, report.iterations)]
            expected = [sum(s.measured for s in sizes), sum(s.inputs for s in sizes)]
            if lengths == expected + 2 * [len(sizes)] and max(report.status) <= max(Status):
                self._roll.hear_of_step(report.step, time.monotonic())
                self._hear_report(report)
                return
        self._drop("report")

    def _check_beat(self, beat: Heartbeat) -> None:
        shapes = [figure.shape for figure in wire.from_arrays(beat.findings).values()]
        one_each = [(len(beat.subsystems),)] * len(beat.findings)
        if self._are_members(beat.subsystems) and shapes == one_each:
            self._hear_beat(beat)
        else:
            self._drop("heartbeat")

    def _hear_finding(self, sender: str, message: DiagnosticStatus) -> None:
        finding = wire.from_finding(message)
        if finding is not None and self._are_members([finding.subsystem]):
            self._ledger.finding(sender, finding)
        else:
            self._drop("finding")

    def _are_members(self, names: Sequence[str]) -> bool:
        return 0 < len(names) == len(self._group.index.keys() & set(names))

    def _cannot_write(self, text: str) -> None:
        """A plant in lock-step can wait, so its run is of no use without its records."""
        outcome = self._process.outcome
        if self._group.settings.realtime:
            # Not through ROS, whose log is on the same disk.
            text += "; control goes on, and so will the records when they can"
            print(f"warning: {text}", file=sys.stderr, flush=True)
        elif self._process.ending:
            outcome.error, outcome.exit_status = outcome.error or text, RunError.exit_status
        else:
            self._process.fail(RunError(text))

    def _drop(self, kind: str) -> None:
        if kind not in self._dropped:
            self._dropped.add(kind)
            self._node.get_logger().warning(f"ignoring a {kind} that does not fit this run")

    def _hear_report(self, report: Report) -> None:
        self._ledger.report(report)
        if self._is_last(report.step) or self._ledger.is_complete:
            self._ended_at = self._ended_at or time.monotonic()

    def _is_last(self, step: int) -> bool:
        """Whether a simulator on another host ends with this step."""
        return self._problem.last_step is not None and step >= self._problem.last_step

    def _hear_beat(self, beat: Heartbeat) -> None:
        self._roll.hear(beat, time.monotonic())

    def _awaited_by_plant(self) -> Iterable[str]:
        return ()

    def _tick(self) -> None:
        now = time.monotonic()
        self._show_progress(now)
        self._checkpoint.update(origin=self._ledger.origin)
        if self._had_terminal and not sys.stderr.isatty():
            self._had_terminal, launcher = False, os.environ.get(LAUNCHER, "its launcher")
            text = f"the terminal has closed, and the run goes on; to stop it, kill {launcher}"
            self._node.get_logger().warning(text)
        if self._ended_at is not None:
            if now > self._ended_at + _LINGER_SECONDS:
                self._process.finish()
        elif not self._patient and (holdup := self._holdup(now)):
            self._process.fail(RunError(holdup))

    def _show_progress(self, now: float) -> None:
        roll, everyone, plan = self._roll, len(self._group.members), self._problem.recording_plan
        scenario = self._problem.scenario
        if awaited := self._awaited_states(now):
            self._progress.say(f"waiting for {awaited}")
        elif roll.was_ready:
            total = scenario.steps if scenario.ends else None
            self._progress.show("controlling", self._ledger.steps, total)
        elif not roll.complete:
            self._progress.show("starting nodes", roll.count(), everyone)
        elif roll.count("recording") and plan is not None:
            self._progress.show("recording", self._ledger.samples, plan.steps)
        else:
            self._progress.show("learning", roll.count("ready"), everyone)

    def _awaited_states(self, now: float) -> str:
        """What an external plant must send for the run to get on, if that is all that it lacks."""
        roll, problem, last = self._roll, self._problem, self._roll.last_step
        if problem.plant is not None or not roll.complete or roll.count("learning"):
            return ""
        patience = 0 if last is None else _IDLE_SECONDS + _IDLE_PERIODS * problem.settings.period
        if not roll.is_idle(now, patience):
            return ""
        if not self._has_driver:
            return "the bridge to read every device"
        first, *others = self._group.members
        name = self._node.resolve_topic_name(topic(self._process.namespace, first, "state"))
        which = "the first d3lmpc_msgs/State" if last is None else f"a state after step {last}"
        return f"{which} on {name}" + f" and {len(others)} more" * bool(others)

    def _holdup(self, now: float) -> str:
        if self._roll.was_ready and self._group.settings.realtime:
            return ""
        limit = self._problem.scenario.ros.timeout
        if not (self._ledger.steps or self._ledger.samples):
            limit += self._start_allowance
        return self._roll.holdup(now, limit, self._awaited_by_plant())

    def _hear_last_reports(self) -> None:
        """A signal stops all processes at once, and the reports of some may still be under way."""
        outcome = self._process.outcome
        if not (outcome.finished or outcome.error):
            self._process.hand_over(lambda: all(map(Outcome.read, self._reporters)))

    def _close(self) -> None:
        self._progress.close()
        self._ledger.close()
        outcome = self._process.outcome
        figures = [wire.from_arrays(beat.findings) for beat in self._roll.beats if beat.findings]
        outcome.summary = learning_summary(figures)
        if self._tables.outages:
            outcome.summary["outages"] = list(self._tables.outages)
        if self._ledger.left_out:
            outcome.summary["reports_left_out"] = self._ledger.left_out
