"""A process that hosts the controller nodes of some subsystems."""

import sys
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from typing import Any

from d3lmpc_core.errors import D3lmpcError
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Bulletin, Claim, Commands, Iterate, Notice, Output, Share
from d3lmpc_core.runtime.controller import Controller
from d3lmpc_core.runtime.experiment import Experiment
from d3lmpc_core.topics import topic
from d3lmpc_node.controller.assignment import Assignment
from d3lmpc_node.controller.iterates import Iterates
from d3lmpc_node.controller.live_changes import LiveChanges
from d3lmpc_node.controller.node import ControllerNode
from d3lmpc_node.controller.notices import Notices
from d3lmpc_node.controller.recording_store import RecordingStore
from d3lmpc_node.controller.reporter import Reporter
from d3lmpc_node.process.loop import Process
from d3lmpc_node.process.outcome import Outcome

_BEAT_SECONDS = 0.5
_MONITOR_SECONDS = 0.02
_DIAGNOSTICS_SECONDS = 1.0
# Each message and command waits so long for the interpreter while the other thread learns.
_SWITCH_SECONDS = 0.0002


def start(process: Process, parameters: dict[str, Any]) -> "Host":
    assert process.state is not None
    live = LiveChanges(process.state)
    return Host(process, Assignment.from_json(live.applied_to(parameters)), live=live)


class Host:
    """Connects one controller, which computes for all the members at once, to their nodes."""

    def __init__(
        self,
        process: Process,
        assignment: Assignment,
        recordings: Mapping[str, Recording] | None = None,
        homes: Mapping[str, str] | None = None,
        live: LiveChanges | None = None,
    ) -> None:
        """`recordings` take the place of saved data. `homes` gives nodes other namespaces."""
        self._process, self._live = process, live
        self._last_step, self._monitor = assignment.last_step, assignment.monitor
        group, folder = assignment.group, assignment.data_folder
        self._store = folder and RecordingStore(process, group, folder, self._warn_at_once)
        self.controller = controller = self._build_controller(assignment, recordings)
        self._phase, self._run_over, self._due = controller.phase, False, 0.0
        # A lock-step plant can wait, and a fast one would outrun a monitor that is still starting.
        self._waits_for_monitor = self._monitor is not None and not group.settings.realtime

        if live is not None:
            live.begin(group)
        self._nodes: dict[str, ControllerNode] = {}
        for name in group.members:
            home = homes[name] if homes else topic(process.namespace, name)
            restored = live is not None and name in live.objectives
            node = ControllerNode(
                name, process.namespace, home, controller, self._heard, assignment, restored
            )
            self._nodes[name] = process.add(node)
        self._iterates = Iterates(
            self._nodes, process.namespace, controller, assignment.nearby, self._heard
        )
        self._notices = Notices(process, self._nodes, controller)
        self._subscribe_to_neighbours()
        first = self._nodes[group.members[0]]
        self._clock = first.get_clock()
        if first.get_parameter("use_sim_time").value:
            controller.plant_time.clock = lambda: self._clock.now().nanoseconds * 1e-9
        self._reporter = Reporter(self._nodes, process.namespace, controller)
        self._views = None
        if assignment.joints or assignment.planar:
            # Its messages are slow to import, and only robots need them.
            from d3lmpc_node.controller.views import Views

            self._views = Views(
                self._nodes, process.namespace, group, assignment.joints, assignment.planar
            )
        self._start_nodes(assignment.autostart)

        process.at(0.0, self._poll)
        process.every(_BEAT_SECONDS, self._beat)
        process.every(_DIAGNOSTICS_SECONDS, self._reporter.diagnose)
        process.at_end(lambda: self._send_commands(controller.safe_commands()))
        process.at_end(self._hand_over_reports)
        if self._store:
            process.at_end(self._store.close)

    def warn(self, text: str) -> None:
        self._notices.add(Notice(self.controller.group.members[0], text))

    def _warn_at_once(self, text: str) -> None:
        self._reporter.warn(text)

    def _build_controller(
        self, assignment: Assignment, recordings: Mapping[str, Recording] | None
    ) -> Controller:
        group, recording_plan = assignment.group, assignment.recording_plan
        if self._store and recordings is None:
            recordings = self._store.load(may_record=recording_plan is not None)
        data: Mapping[str, Recording] | Experiment
        if recordings is not None:
            data = recordings
        else:
            assert recording_plan is not None
            data = Experiment(group, assignment.excitations, recording_plan)
        lockstep_until = recording_plan.steps if recording_plan and recording_plan.simulated else 0
        background = None
        if group.settings.realtime:
            background = ThreadPoolExecutor(1)
            sys.setswitchinterval(_SWITCH_SECONDS)
        folder = assignment.relearned_folder or assignment.data_folder
        files = DatasetFiles(group, folder, folder)
        return Controller(group, data, lockstep_until, background=background, files=files)

    def _start_nodes(self, autostart: bool) -> None:
        """After a restart, just those nodes are active that were before."""
        inactive = None if self._live is None else self._live.inactive
        for name, node in self._nodes.items():
            active = autostart if inactive is None else name not in inactive
            if active or autostart:
                node.trigger_configure()
            if active:
                node.trigger_activate()
        for node in self._nodes.values():
            node.on_change = self._save_changes
        self._save_changes()

    def _save_changes(self) -> None:
        controller, group = self.controller, self.controller.group
        if self._live is None:
            return
        try:
            self._live.save(group, list(compress(group.members, ~controller.active)))
        except OSError as error:
            self._reporter.warn(f"a restart would undo the changes made while running: {error}")

    def _subscribe_to_neighbours(self) -> None:
        group = self.controller.group
        unheard, locality = set(group.remote_heard), group.settings.locality
        # Partners first, so that their iterates go to a node that iterates with them.
        for neighbours, iterating in ((group.network.partners, True), (group.network.heard, False)):
            for name, node in self._nodes.items():
                for neighbour in unheard.intersection(neighbours(name, locality)):
                    node.listen_to(neighbour, iterating and neighbour not in self._iterates.bundled)
                    unheard.remove(neighbour)

    def _heard(self) -> None:
        """Once a time is up, the alarm polls: it first lets in the messages that came before."""
        if time.monotonic() < self._due:
            self._poll()

    def _poll(self) -> None:
        controller, now = self.controller, time.monotonic()
        wake = controller.wake_time(now)
        if self._waits_for_monitor and self._reporter.would_lose_reports():
            wake = now + _MONITOR_SECONDS
        if wake <= now and not self._process.ending:
            try:
                outputs = controller.poll(now)
                self._iterates.send([own for own in outputs if isinstance(own, Iterate)])
                for output in outputs:
                    self._send(output)
                self._notices.say_when_idle()
                if controller.phase != self._phase:
                    self._enter_phase()
            except D3lmpcError as error:
                self._process.fail(error)
            wake = controller.wake_time(now)
        # Even with work at hand, go back to the executor so that messages and signals get in.
        self._due = wake
        self._process.at(wake, self._poll)

    def _send(self, output: Output) -> None:
        if isinstance(output, Commands):
            self._send_commands(output)
            if output.repeat_for is None:
                self._reporter.report(output)
                if self._views:
                    self._views.show(output, self._clock.now().to_msg())
                self._run_over |= output.measured_step == self._last_step
        elif isinstance(output, Share):
            self._nodes[output.sender].send_share(output)
        elif isinstance(output, Bulletin):
            self._nodes[output.sender].send_bulletin(output)
        elif isinstance(output, Claim):
            self._nodes[output.sender].send_claim(output)
        elif isinstance(output, Notice) and not self._run_over:
            self._notices.add(output)

    def _send_commands(self, commands: Commands) -> None:
        self._reporter.announce_limits()
        stamp = self._clock.now().to_msg()
        for name in [commands.repeat_for] if commands.repeat_for else self._nodes:
            self._nodes[name].send_command(commands, stamp)

    def _enter_phase(self) -> None:
        if self._phase == "recording" and self._store:
            self._store.save(self.controller.recordings or {})
        self._phase = self.controller.phase
        self._beat()

    def _beat(self) -> None:
        self._reporter.beat()
        self._save_changes()
        self._reporter.announce_limits()
        self._reporter.warn_of_long_wait(time.monotonic())
        overheard = {name for name, node in self._nodes.items() if node.look_for_listeners()}
        self._iterates.also_speak_for(overheard)
        if self._views:
            self._views.look_for_listeners()

    def _hand_over_reports(self) -> None:
        """Reports end with their publisher, and a monitor may not even have found it yet."""
        monitor, reporter = self._monitor, self._reporter
        if monitor is None:
            return
        if not self._process.hand_over(lambda: bool(Outcome.read(monitor)) or reporter.delivered()):
            reporter.warn("the monitor did not confirm the last steps, so its tables may lack them")
