"""The controller: messages and the time go in, messages come out."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.angles import Unwrapper, wrapping_states
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.messages import Bulletin, Claim, Commands, Iterate, Notice, Output, Share, Status
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.capabilities import (
    require_feature,
    require_fixed_safe_inputs,
    require_own_inputs,
)
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.schedule import contradiction
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.experiment import Experiment
from d3lmpc_core.runtime.inbox import Inbox, Sample
from d3lmpc_core.runtime.learner import Learner
from d3lmpc_core.runtime.learning.protocol import GroupModel
from d3lmpc_core.runtime.limiter import InputLimiter
from d3lmpc_core.runtime.output_stage import OutputStage
from d3lmpc_core.runtime.planner import Planner
from d3lmpc_core.runtime.plant_time import PlantTime
from d3lmpc_core.runtime.takeover import Takeover
from d3lmpc_core.supervision.status import status_of

# Steps are stored as signed 64-bit numbers, and must leave room to count on.
_STEP_LIMIT = 2**63 - 2**32


class Controller:
    """Records if it has no data, learns, and then controls the members of one group.

    It has no I/O and no clock. `measure` and `receive` only store; `poll` does the work, and is
    due at `wake_time`. Times are seconds on a steady clock.
    """

    def __init__(
        self,
        group: Group,
        data: Mapping[str, Recording] | Experiment,
        lockstep_until: int = 0,
        background: Executor | None = None,
        files: DatasetFiles | None = None,
    ) -> None:
        """Steps below `lockstep_until` are answered in lock-step, even on a real-time clock.

        With a `background` to learn in, no piece of learning can delay a command. `files` keep the
        data of relearning.
        """
        self.group, self._lockstep_until = group, lockstep_until
        self._experiment = data if isinstance(data, Experiment) else None
        self._outbox: list[Output] = []
        self._liveness = Liveness()
        self._inbox, self.output = Inbox(group, self._liveness), OutputStage(group, self._outbox)
        # Is called with each step's number before its plan, to bring the schedule up to date.
        self.before_plan: Callable[[int], None] | None = None
        self._learner = Learner(group, background, files, self._liveness, self._outbox)
        self._has_neighbours = bool(group.remote_heard)
        self._learns_in_foreground = background is None
        self._may_join_late = set(group.members) <= set(group.settings.optional)
        self.planner: Planner | None = None
        self.active = np.ones(len(group.members), dtype=np.bool_)
        self.progress = 0
        self.last: Commands | None = None
        self._paced = self._changed_while_learning = False
        self._was_usable = self.active.copy()
        self._unwrap, self._takeover = Unwrapper(group.angles), Takeover(group)
        self._warned_of_steps: set[str] = set()
        self.plant_time = PlantTime(group.settings.period)
        if not isinstance(data, Experiment):
            self._take_recordings(data)

    @property
    def recordings(self) -> Mapping[str, Recording] | None:
        return self._learner.recordings

    @property
    def phase(self) -> str:
        if self.planner is not None:
            return "ready"
        return "recording" if self.recordings is None else "learning"

    @property
    def present_step(self) -> int:
        """That of the last reading that was answered."""
        return 0 if self.last is None else self.last.measured_step

    def waiting_for(self) -> list[str]:
        if self.planner is None:
            return self._learner.handshake.waiting_for()
        return self.group.network.ordered(self.planner.waiting_for())

    def measure(self, name: str, step: int, x: Floats, now: float) -> None:
        if step >= _STEP_LIMIT:
            self._warn_of_step(name, f"ignoring step {step}; steps must stay below 2^63 - 2^32")
            return
        paced, last = self._pace(step), self.last
        if not paced and last is not None and step == last.measured_step:
            self._repeat(name, last)
            return
        if not paced and last is not None and step == 0 and not self._inbox.was_skipped(step):
            text = f"ignoring step 0 after step {last.measured_step}; steps must keep rising"
            self._warn_of_step(name, text)
        self._inbox.put(name, step, x, self.plant_time(now), paced)

    def measure_all(self, step: int, x: Floats, now: float) -> None:
        self._pace(step)
        self._inbox.put_all(step, x, self.plant_time(now))

    def report_applied(self, name: str, step: int, u: Floats, taken_over: bool = False) -> None:
        """The input that was in force from `step` on, by the plant's own word.

        One that was `taken_over` stays in force until a plan replaces it, so that starts from it.
        """
        self.output.applied.put(name, step, u)
        if taken_over:
            self._takeover.hear(name, u)
        if self._experiment is not None:
            self._experiment.reported(name, step, u)

    def receive(self, message: Share | Bulletin | Iterate | Claim, now: float) -> None:
        if isinstance(message, Claim):
            self.output.receive(message, now)
            return
        if isinstance(message, Share):
            self._learner.handshake.receive(message, self._outbox)
            return
        if isinstance(message, Bulletin):
            if self._learner.relearner is not None:
                self._learner.relearner.receive(message)
            return
        if message.step >= _STEP_LIMIT:
            return
        # Only the plant ends a recording in lock-step, so that no stray message can.
        if (self._paced or not self._exciting()) and self._pace(message.step):
            self._inbox.learn_step(message.step, self.plant_time(now))
        if self.planner is not None:
            self.planner.rounds.receive(message, now)

    def change_objective(self, name: str, **changes: Any) -> None:
        """Set a member's set-point, limits or safe input from the next step on."""
        fixed = changes.keys() & {"q", "r", "q_terminal", "x_soft", "x_polytope", "u_polytope"}
        if self.group.settings.has_terminal_set and changes.keys() - {"u_safe"}:
            raise InputError("the terminal set was built for the present limits and set-point")
        if fixed:
            raise InputError(f"{min(fixed)} of {name} cannot change while running")
        if of_inputs := changes.keys() & {"u_min", "u_max", "du_max", "u_safe"}:
            require_own_inputs(f"a change of {min(of_inputs)} while running", self.group.settings)
        earlier = self.group.objectives[name]
        values = replace(earlier, schedule={}).as_lists() | changes
        values["keeps_pose"] &= "setpoint" not in changes
        objective = Objective.of(name, self.group.network.sizes[name], **values)
        ended = "setpoint" if "setpoint" in changes else None
        schedule = {entry: rows for entry, rows in earlier.schedule.items() if entry.field != ended}
        objective = replace(objective, schedule=schedule)
        for entry in schedule:
            if text := contradiction(name, objective, entry, self.present_step):
                raise InputError(f"the schedule's {text}")
        require_fixed_safe_inputs(self.group.network, {name: objective})
        self.group.set_objective(name, objective)
        self._objectives_changed()

    def relearn(self, name: str) -> None:
        """Have a member probe its neighbourhood and learn it again, or raise an `InputError`."""
        require_feature("relearning", self.group.settings)
        if self._learner.relearner is None:
            raise InputError(f"{name} cannot relearn: it has no data.dither to probe with")
        if self.planner is None:
            raise InputError(f"{name} cannot relearn: it is still {self.phase}")
        if not self.active[self.group.index[name]]:
            raise InputError(f"{name} cannot relearn: it is not active")
        self._learner.relearner.request(name)

    def activate(self, name: str) -> None:
        """Whoever activates a member asks it to try again, so its alarms are cleared."""
        index = self.group.index[name]
        self.active[index] = True
        if self.planner is not None and self.planner.supervisor is not None:
            self.planner.supervisor.reset(index)
        if self._learner.relearner is not None:
            self._learner.relearner.reset(name)

    def use(self, model: GroupModel) -> None:
        """Control with this model from the next step on. One that is given saves learning it."""
        self._learner.has_model = True
        if self._changed_while_learning:
            self._changed_while_learning = False
            model.solver.limits_changed()
        if self.planner is not None:
            self.planner.switch(model)
            return
        output, relearner = self.output, self._learner.relearner
        self.planner = Planner(self.group, model, output, self._liveness, self._outbox, relearner)
        self._unwrap.start_near(model.means)

    def safe_commands(self) -> Commands:
        """The safe inputs, numbered to override the last commands or to answer the next state."""
        if self.last is None:
            step = 0
        elif self._paced:
            step = self.last.step
        else:
            step = self.last.step + 1
            self.output.limiter.hold(None, None)
        status = np.full(len(self.group.members), int(Status.SAFE))
        unknown = np.full(self.group.of_measured.size, np.nan)
        return Commands(
            step=step,
            measured_step=step,
            x=unknown,
            u=self.output.limiter.safe.copy(),
            status=status,
            iterations=np.zeros_like(status),
        )

    def wake_time(self, now: float) -> float:
        """When `poll` next has work to do, unless more comes in."""
        if self._outbox:
            return now
        solver = self._learning_due(now)
        if self.planner is not None:
            solver = min(solver, self.planner.wake_time())
        if not self._answering():
            return solver
        return min(solver, now + (self._inbox.wake_time(self._paced) - self.plant_time(now)))

    def poll(self, now: float) -> list[Output]:
        learning = self._learning_due(now) <= now
        if learning:
            self.progress += 1
            if model := self._learner.advance():
                self.use(model)
        planner = self.planner
        # Without a background, relearning takes no time of the plant's: the next step waits for it.
        waits = learning and planner is not None and self._learns_in_foreground
        if self._answering() and not waits:
            sample = self._inbox.take(self.plant_time(now), self._paced)
            if sample is not None:
                self._begin(sample, now)
        if planner is not None and planner.solving:
            if not (self._has_neighbours and planner.waiting_for()):
                self.progress += 1
            if planner.advance(now):
                self._command(planner.finish(now))
        outputs = self._outbox.copy()
        self._outbox.clear()
        return outputs

    def _objectives_changed(self) -> None:
        self.output.limiter.limits_changed()
        if self.planner is not None:
            self.planner.objectives_changed()
        self._changed_while_learning = True

    def _take_over(self, sample: Sample) -> None:
        taken = list(self._takeover.take(sample, self.output.applied.as_sent(sample.step)))
        for name, x, u in taken:
            self.output.limiter.start_from(name, u)
            if self._experiment is not None:
                self._experiment.start_from(name, x, u)
            if self.planner is not None:
                self.planner.delay_line.start_from(self.group.of_inputs[name], u)
        if taken:
            self._objectives_changed()

    def _pace(self, step: int) -> bool:
        self._paced = self.group.settings.realtime and (self._paced or step >= self._lockstep_until)
        return self._paced

    def _warn_of_step(self, name: str, text: str) -> None:
        if name not in self._warned_of_steps:
            self._warned_of_steps.add(name)
            self._outbox.append(Notice(name, text))

    def _repeat(self, name: str, last: Commands) -> None:
        """Answer a repeated state as before, as far as limits and activation still allow."""
        safe = ~self.active | (last.status == Status.SAFE)
        status = np.where(safe, int(Status.SAFE), last.status)
        self.last = replace(last, u=self.output.limiter.readmit(last.u, safe), status=status)
        self._outbox.append(replace(self.last, repeat_for=name))

    def _begin(self, sample: Sample, now: float) -> None:
        sample.x = self._unwrap(sample.x)
        self._note_sensors(sample)
        if self.planner is not None and self.planner.solving:
            self._command(self.planner.finish(now))
        if sample.after_stray:
            self.output.limiter.take_back()
        if self._takeover:
            self._take_over(sample)
        if self.planner is not None:
            if self.before_plan:
                self.before_plan(sample.step)
            for name, u in self._takeover.held_inputs(self.last):
                self.planner.take_over(name, u)
            age = max(self.plant_time(now) - sample.time, 0.0)
            self.planner.begin(sample, self.active, now, age)
            return
        # On hardware, the user's feedback goes on while the controllers learn.
        holding = self._experiment is not None and self._experiment.finished
        exciting = self._exciting() or holding
        step = sample.step + 1 if self._paced else sample.step
        safe = ~(sample.usable & self.active & exciting)
        if exciting and self._experiment is not None:
            if self._may_join_late and self._learner.neighbours_have_recorded:
                self._experiment.call_off()
            u = self._unplanned(self._experiment.observe(sample), safe, sample, now)
            # Where the plant holds by itself, only its own report tells the input.
            holds = self.output.limiter.holds | self.group.settings.accelerations
            unknown = holds & safe[self.group.of_inputs.owner] & self._paced
            self._experiment.applied(step, np.where(unknown, np.nan, u))
            if self._experiment.finished and not holding:
                self._take_recordings(self._experiment.recordings())
                if self._lockstep_until:
                    # A simulated plant starts afresh for the control run.
                    self.output.limiter, self._experiment = InputLimiter(self.group), None
        else:
            held = self.output.limiter.bumpless & self.active
            u = self._unplanned(self.group.first_inputs(), ~held, sample, now)
        status = status_of(len(safe), {Status.SAFE: safe, Status.EXCITING: ~safe})
        self._command(
            Commands(
                step=step,
                measured_step=sample.step,
                x=sample.x,
                u=u,
                status=status,
                iterations=np.zeros_like(status),
            )
        )

    def _unplanned(self, wanted: Floats, safe: Mask, sample: Sample, now: float) -> Floats:
        """A recording in lock-step is of a simulation, so only the members' own limits bind it."""
        if not self._paced:
            self.output.limiter.hold(sample.x, None)
            return self.output.limiter.admit(wanted, safe)
        self.output.begin(sample.step, sample.x)
        self.output.propose(wanted, None, safe, sample.usable, now)
        self.output.settle()
        return self.output.limiter.last

    def _command(self, commands: Commands) -> None:
        self.last = commands
        self.progress += 1
        self._outbox.append(commands)

    def _note_sensors(self, sample: Sample) -> None:
        if self._was_usable.tobytes() != sample.usable.tobytes():
            for index in np.flatnonzero(self._was_usable & ~sample.usable):
                name = self.group.members[index]
                size = self.group.network.sizes[name].measured
                fault = (
                    "did not come" if name in sample.missing else f"is not {size} finite numbers"
                )
                self._outbox.append(Notice(name, f"the state of step {sample.step} {fault}"))
            self._was_usable = sample.usable

    def _exciting(self) -> bool:
        # Stage 0 comes before recording: it shows that the neighbours are there.
        return self.recordings is None and self._learner.handshake.stage > 0

    def _learning_due(self, now: float) -> float:
        """Never within a step, so that no command waits for it and no step sees two models."""
        if self._exciting() or (self.planner is not None and self.planner.solving):
            return math.inf
        return self._learner.due(now)

    def _answering(self) -> bool:
        """A lock-step plant waits until there is an answer. Any other gets the safe input."""
        return self._paced or self.planner is not None or self._exciting()

    def _take_recordings(self, recordings: Mapping[str, Recording]) -> None:
        self._learner.recordings = recordings
        for name, own in self.group.policies.items():
            for k in wrapping_states(recordings[name], len(own.angles)) if own.on_mismatch else ():
                if not own.angles[k]:
                    text = (
                        f"{name}.x{k} jumps by 2π in the data; if it wraps, list it in plant.angles"
                    )
                    self._outbox.append(Notice(name, text))
