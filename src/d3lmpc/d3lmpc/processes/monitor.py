"""The process that keeps a run's records and shows its progress. It also hosts the simulator.

It only listens to the controllers, and none of them listens to it.
"""

import logging
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from d3lmpc_msgs.msg import Heartbeat, Report

from d3lmpc.progress import Progress
from d3lmpc.results.folder import SCENARIO
from d3lmpc.results.ledger import Ledger
from d3lmpc.results.summary import findings_summary
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import RunError
from d3lmpc_core.topics import topic
from d3lmpc_node import wire
from d3lmpc_node.process.loop import Process
from d3lmpc_node.process.outcome import Outcome
from plant_sim.node import PlantNode

_TICK_SECONDS = 0.1
# How long the last reports may take once the last step is done.
_LINGER_SECONDS = 1.0
# Starting and matching takes longer with each further process.
_START_SECONDS_EACH = 3.0


def start(process: Process, parameters: dict[str, Any]) -> None:
    # The launcher has already said all there is to say about the scenario.
    logging.getLogger("d3lmpc").setLevel(logging.ERROR)
    Monitor(process, **parameters)


class Monitor:
    """`shares` are the subsystems of this machine's processes; `alone` says there are no others."""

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
        """`reporters` are the parameter files of the processes of `shares`."""
        self._process, self._reporters = process, [Path(file) for file in reporters]
        self._plant: PlantNode | None = None
        self._problem = problem = Problem(load_scenario(str(Path(folder, SCENARIO))))
        settings, scenario = problem.settings, problem.scenario
        local = [name for share in shares for name in share]
        self._group = group = problem.group(None if simulates or not local else local)
        self._ledger = Ledger(Path(folder), group, problem.episodes.steps if simulates else None)
        self._progress = Progress()
        process.at_end(self._hear_last_reports)
        process.at_end(self._close)

        node = process.plain_node("monitor")
        # The first node of each process reports for it. On other hosts, any may be the first.
        for name in {share[0] for share in shares} | (set(group.members) - set(local)):
            node.create_subscription(
                Report, topic(process.namespace, name, "report"), self._hear_report, wire.REPORTS
            )
            node.create_subscription(
                Heartbeat, topic(process.namespace, name, "heartbeat"), self._hear_beat, 2
            )
        self._beats: dict[str, tuple[Heartbeat, float]] = {}
        if simulates:
            plant = PlantNode(
                process.namespace,
                problem.simulator(record),
                scenario.steps,
                settings.period if settings.realtime else None,
                group.stacked("u_safe"),
                process.every,
                lambda transition: self._ledger.transition(*transition),
                process.fail,
            )
            self._plant = process.add(plant)

        self._start_allowance = _START_SECONDS_EACH * len(shares)
        # In real time, hosts may start in any order and at any time.
        self._patient = settings.realtime and not alone
        self._moved_at = self._born = time.monotonic()
        self._ended_at: float | None = None
        self._was_ready = False
        process.every(_TICK_SECONDS, self._tick)

    def _hear_report(self, report: Report) -> None:
        if report.subsystems[0] not in self._group.index:
            return
        self._ledger.report(report)
        last = self._problem.last_step
        if self._plant is None and last is not None and report.step >= last:
            self._ended_at = self._ended_at or time.monotonic()

    def _hear_beat(self, beat: Heartbeat) -> None:
        now, first = time.monotonic(), beat.subsystems[0]
        if first not in self._beats or self._beats[first][0].progress != beat.progress:
            self._moved_at = now
        self._beats[first] = beat, now
        everyone = len(self._group.members)
        self._was_ready |= self._count("ready") >= everyone
        if self._plant is not None and self._count() >= everyone:
            self._plant.resume(self._was_ready)

    def _count(self, phase: str | None = None) -> int:
        beats = (beat for beat, _ in self._beats.values() if phase in (None, beat.phase))
        return sum(len(beat.subsystems) for beat in beats)

    def _tick(self) -> None:
        now = time.monotonic()
        self._show_progress()
        if self._plant is not None and self._plant.finished:
            self._ended_at = self._ended_at or now
        if self._ended_at is not None:
            settled = self._plant is not None and self._ledger.settled
            if settled or now > self._ended_at + _LINGER_SECONDS:
                self._process.finish()
        elif not self._patient and (fault := self._fault(now)):
            self._process.fail(RunError(fault))

    def _show_progress(self) -> None:
        everyone, schedule = len(self._group.members), self._problem.schedule
        if self._was_ready:
            total = None if self._problem.plant is None else self._problem.scenario.steps
            self._progress.show("controlling", self._ledger.steps, total)
        elif self._count() < everyone:
            self._progress.show("starting nodes", self._count(), everyone)
        elif self._count("recording") and schedule is not None:
            self._progress.show("recording", self._ledger.samples, schedule.steps)
        else:
            self._progress.show("learning", self._count("ready"), everyone)

    def _fault(self, now: float) -> str:
        """Why the run will not get on, or nothing while it still may."""
        if self._was_ready and self._group.settings.realtime:
            return ""
        limit = self._problem.scenario.ros.timeout
        if not (self._ledger.steps or self._ledger.samples):
            limit += self._start_allowance
        cure = "(ros.timeout sets the wait)"
        heard = {name: at for beat, at in self._beats.values() for name in beat.subsystems}
        silent = [i for i in self._group.members if now > heard.get(i, self._born) + limit]
        if silent:
            what = "fell silent for" if silent[0] in heard else "did not appear within"
            return f"{', '.join(silent)} {what} {limit:g} s {cure}"
        if now < self._moved_at + limit + 1:
            return ""
        awaited = {name for beat, _ in self._beats.values() for name in beat.waiting_for}
        if not awaited and self._plant is not None:
            awaited = self._plant.missing
        names = ", ".join(self._problem.network.ordered(awaited))
        return f"no message from {names} for {limit:g} s {cure}" if awaited else ""

    def _hear_last_reports(self) -> None:
        """A signal stops all processes at once, and the reports of some may still be under way."""
        if self._plant is not None:
            self._plant.halt()
        outcome = self._process.outcome
        if not (outcome.finished or outcome.error):
            self._process.hand_over(lambda: all(map(Outcome.read, self._reporters)))

    def _close(self) -> None:
        self._progress.close()
        self._ledger.close()
        findings = [wire.from_arrays(b.findings) for b, _ in self._beats.values() if b.findings]
        self._process.outcome.summary = findings_summary(findings)
