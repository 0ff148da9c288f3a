"""Relearning, as one group takes part in it.

A subsystem that has changed makes a *request*. All whose patch holds it *acquire* fresh data, for
which their sources *probe*. Once all have a candidate model and none has failed, the requester
adopts its own. That carries its next generation, and whoever sees this adopts theirs too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import Executor
from itertools import compress, starmap

import numpy as np

from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.identification.recording import EXACT_STEPS
from d3lmpc_core.messages import Bulletin, Commands, Finding, Output, Payload
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.runtime.relearning.acquisition import Acquisition
from d3lmpc_core.runtime.relearning.bulletins import SILENCE, BulletinBoard, Note
from d3lmpc_core.runtime.relearning.candidate import HopelessError
from d3lmpc_core.runtime.relearning.probes import Probes, Refusal
from d3lmpc_core.runtime.relearning.requests import ASKED, BEHIND, MISMATCH, Event, Request, State
from d3lmpc_core.runtime.relearning.settings import RELEARNING
from d3lmpc_core.solvers.fast.generations import newest_generations
from d3lmpc_core.supervision.supervisor import Supervisor

_REFUSALS = {
    Refusal.NO_DITHER: "{} has no data.dither to probe with",
    Refusal.ABORTED: "{} left its abort limits; lower data.dither, or add data.feedback",
}


class Relearner:
    """Call `observe` with each step's commands, and then `work` if it is `due`."""

    def __init__(
        self,
        group: Group,
        store: ModelStore,
        liveness: Liveness,
        outbox: list[Output],
        background: Executor | None,
        repeat_shares: Callable[[str], None],
    ) -> None:
        self._group, self._store, self._background = group, store, background
        self._liveness, self._repeat_shares = liveness, repeat_shares
        self.probes = Probes(group, outbox)
        self._board = BulletinBoard(group, outbox)
        # Only of the members that have had a cause lately.
        self._requests: dict[str, Request] = {}
        self._acquisitions: dict[str, Acquisition] = {}
        self._rows: dict[str, dict[int, Floats]] = defaultdict(dict)
        # For each member, the requests that it could not answer, and why.
        self._failures: dict[str, tuple[frozenset[tuple[str, int]], DataError]] = {}
        # Each subsystem's newest generation, and for each member those that its model lacks.
        self._newest: dict[str, int] = {}
        self._behind: dict[str, dict[str, int]] = {}
        self._unmodelled: set[str] = set()
        self._mismatched: list[str] = []
        self._rejected: set[str] = set()
        self._rejections: Counter[str] = Counter()
        self._findings: list[Finding] = []
        self._step, self._outdated_steps, self.due = -1, 0, False

    def request(self, name: str) -> None:
        group = self._group
        for i in group.network.sources(name, group.settings.locality):
            if i in group.index and group.policies[i].probing is None:
                raise InputError(f"{name} cannot relearn: {_REFUSALS[Refusal.NO_DITHER].format(i)}")
        if self._is_lost(name):
            raise InputError(f"{name} cannot relearn: it has no readings")
        if not (request := self._requests.setdefault(name, Request())).is_open:
            request.reset()
            request.asked = True

    def receive(self, bulletin: Bulletin) -> None:
        rows = self._board.receive(bulletin)
        if rows is not None and self._acquisitions:
            self._rows[bulletin.sender].update(zip(map(int, rows[:, 0]), rows, strict=True))

    def hear_responses(self, responses: Iterable[Payload]) -> None:
        """Take in the latest that the members and their partners have shared."""
        own = [self._store[name] for name in self._group.members]
        self._newest = newest_generations([*responses, *(k.columns.payload for k in own)])
        left_out = {name for k in own for name in k.dataset.left_out}
        self._unmodelled = {i for i in left_out if self._members_beside(i)}
        self._find_those_behind()

    def observe(
        self,
        commands: Commands,
        usable: Mask,
        unheard: set[str],
        outdated: bool,
        supervisor: Supervisor,
    ) -> None:
        """`unheard` neighbours gave no reading. `outdated`: a partner had another model version."""
        step, liveness, board = commands.measured_step % EXACT_STEPS, self._liveness, self._board
        if step <= self._step:
            # The plant has started afresh, so the rows so far would get mixed up with the next.
            self._acquisitions, self.probes.active = {}, {}
        self._step, self._outdated_steps = step, (self._outdated_steps + 1) * outdated
        self.probes.record(commands, usable)
        invalid = (self._group.members[index] for index in np.flatnonzero(~usable))
        liveness.count_step(unheard.union(invalid), self._unmodelled)
        if self._mismatched or self._rejected or supervisor.alarms.any():
            self._take_alarms(supervisor)
        self.due = bool(
            (self._mismatched or self._behind or liveness.absent_for or liveness.present_for)
            or (board.heard or board.own or self._requests or self._acquisitions or outdated)
        )

    def work(self) -> None:
        self.due, network = False, self._group.network
        self._update_requests()
        notes, open_ = self._board.heard | self._board.own, self.requesting()
        for name in self._board.own.keys() | open_:
            notes[name] = self._with_request(name, notes.get(name, SILENCE))
        self._keep_rows()
        requesters = [name for name, note in notes.items() if note.generation]
        reached = {j for i in requesters for j in self._reaching(i)} & self._group.index.keys()
        self._failures = {i: own for i, own in self._failures.items() if i in reached}
        for name in network.ordered({*reached, *open_, *self._acquisitions}):
            self._acquire(name, notes)
        for name in open_:
            self._conclude(name)
        self._commit()
        while ready := list(filter(self._can_catch_up, self._behind)):
            self._adopt(ready)
        self._post()

    def switched(self, renewed: Collection[str]) -> None:
        """The new models of these members are in force."""
        for name in renewed:
            if name in self._requests and self._requests[name].on(Event.SWITCHED):
                samples = int(self._store[name].columns.figures.samples)
                self._find(
                    name, "relearned", f"has switched to responses from {samples} new samples"
                )

    def reset(self, name: str) -> None:
        """Let a member try its model, and relearning, as if for the first time."""
        self._requests.get(name, Request()).reset()
        self._rejections[name] = 0

    def take_findings(self, step: int) -> list[Finding]:
        findings, self._findings = self._findings, []
        return [own._replace(step=step) for own in findings]

    def _take_alarms(self, supervisor: Supervisor) -> None:
        members, earlier = self._group.members, self._rejected
        self._rejected = set(compress(members, supervisor.rejected))
        self._rejections.update(self._rejected - earlier)
        alarmed = compress(members, supervisor.alarms)
        self._mismatched = [name for name in alarmed if self._rejections[name] < RELEARNING.tries]

    def _causes(self) -> dict[str, str]:
        """Why each member should relearn. A later cause comes before an earlier one."""
        group, liveness, open_ = self._group, self._liveness, self.requesting()
        causes = {i: BEHIND for i in self._behind if i in open_ or not self._can_catch_up(i)}
        for other, steps in liveness.present_for.items():
            for name in self._members_beside(other) if steps >= RELEARNING.appeared_steps else ():
                if other in self._store[name].dataset.left_out:
                    causes[name] = f"{other} has appeared"
        for other in group.network.ordered(liveness.absent_for):
            is_gone = liveness.absent_for[other] >= RELEARNING.gone_steps
            for name in self._members_beside(other) if is_gone else ():
                acts = other in group.settings.optional or group.policies[name].relearns
                if acts and other not in self._store[name].dataset.left_out:
                    causes[name] = f"{other} is gone"
        # Under any policy, an alarm shows that the plant changed while its data were acquired.
        for name in self._mismatched:
            if group.policies[name].relearns or self._is_acquiring(name):
                causes[name] = MISMATCH
        causes |= {name: ASKED for name, request in self._requests.items() if request.asked}
        return {name: cause for name, cause in causes.items() if not self._is_lost(name)}

    def _update_requests(self) -> None:
        causes = self._causes()
        for name in self._group.network.ordered({*causes, *self._requests}):
            request, cause = self._requests.setdefault(name, Request()), causes.get(name)
            # A request outlasts its alarm, which comes and goes where a gain is nearly healthy.
            if self._is_lost(name) or request.cause == BEHIND != cause:
                request.on(Event.WITHDRAWN)
            if request.tick(cause, self._step, self._newest.get(name, 0) + 1):
                self._find(name, "probing", f"probes its neighbourhood, since {cause}")
            if request.state is State.IDLE and not (request.tries or request.asked):
                del self._requests[name]

    def _keep_rows(self) -> None:
        """The rows of the members that probe, and of all only as many as are still needed."""
        starts = [own.start for own in self._acquisitions.values() if own.result is None]
        if not starts:
            self._rows.clear()
            return
        for name, probe in self.probes.active.items():
            if probe.rows:
                self._rows[name][int(probe.rows[-1][0])] = probe.rows[-1]
        for own in self._rows.values():
            while own and (oldest := next(iter(own))) < min(starts):
                del own[oldest]

    def _acquire(self, name: str, notes: Mapping[str, Note]) -> None:
        known = self._store[name].dataset.generations
        failed = self._failures[name][0] if name in self._failures else frozenset()
        requesting = {
            i: note
            for i in self._group.network.patch(name, self._group.settings.locality)
            if (note := notes.get(i, SILENCE)).generation > known.get(i, 0)
            and (i, note.requested_at) not in failed
        }
        own = self._acquisitions.get(name)
        if self._is_lost(name) or not (requesting or self._requests.get(name, Request()).is_open):
            if own is not None:
                # A result waits a while, since a requester's responses may follow its bulletin.
                own.unwanted += 1
                if own.result is None or own.unwanted >= RELEARNING.pause_steps:
                    del self._acquisitions[name]
            return
        answered = frozenset((i, note.requested_at) for i, note in requesting.items())
        wanted = {**known, **self._behind.get(name, {})}
        wanted |= {i: max(note.generation, wanted.get(i, 0)) for i, note in requesting.items()}
        if own is None or not own.serves(answered, wanted):
            # Whatever has changed now may not show in the rows so far.
            own = Acquisition(self._group, name, self._step + 1, answered, wanted)
            self._acquisitions[name] = own
        if own.result is None:
            try:
                for i in own.sources:
                    if refusal := notes.get(i, SILENCE).refusal:
                        raise HopelessError(_REFUSALS[Refusal(refusal)].format(i))
                must_beat = name in requesting and name not in self._behind
                own.advance(self._rows, self._store, must_beat, self._background)
            except DataError as error:
                del self._acquisitions[name]
                self._failures[name] = answered | failed, error.with_traceback(None)

    def _conclude(self, name: str) -> None:
        """See whether all that a member's request reaches have a result, or one has failed."""
        request, own = self._requests[name], self._acquisitions.get(name)
        notes = {i: self._note_of(i) for i in (self._reaching(name) if request.generation else ())}
        failing = [i for i, note in notes.items() if (name, request.step) in note.failed]
        if own is None or failing:
            failing = [name] if own is None else failing
            failure = self._failures.get(failing[0])
            why = failure[1] if failure else f"{failing[0]} could not learn from the fresh data"
            hopeless = any(self._note_of(i).hopeless for i in failing)
            then = "for now" if request.fail(hopeless) else "and probes no more"
            self._find(name, "not relearned", f"keeps its old responses {then}: {why}")
        else:
            ready = own.result and not any(note.acquiring for note in notes.values())
            request.on(Event.READY if ready else Event.NOT_READY)

    def _commit(self) -> None:
        """A result that answers several requests would decide them all, so it waits for each."""

        def stands(requester: str, step: int) -> bool:
            note = self._note_of(requester)
            return bool(note.generation) and note.requested_at == step and not note.answered

        answered = [i for i, own in self._requests.items() if own.state is State.ANSWERED]
        self._adopt(
            [i for i in answered if not any(starmap(stands, self._acquisitions[i].requests))]
        )

    def _can_catch_up(self, name: str) -> bool:
        own, newer = self._acquisitions.get(name), self._behind[name]
        if own is None or own.result is None:
            return False
        return any(own.generations.get(i, 0) >= generation for i, generation in newer.items())

    def _adopt(self, names: list[str]) -> None:
        for name in names:
            result = self._acquisitions.pop(name).result
            assert result is not None
            self._store.adopt(name, result)
            for i, generation in result.dataset.generations.items():
                self._newest[i] = max(self._newest.get(i, 0), generation)
            self._requests.get(name, Request()).on(Event.ADOPTED)
        if names:
            self._find_those_behind()

    def _find_those_behind(self) -> None:
        group, self._behind = self._group, {}
        for i, generation in self._newest.items():
            for name in group.index.keys() & self._reaching(i) if i in group.network.sizes else ():
                if self._store[name].dataset.generations.get(i, 0) < generation:
                    self._behind.setdefault(name, {})[i] = generation

    def _post(self) -> None:
        group, heard, network = self._group, self._board.heard, self._group.network
        acquiring = [name for name, note in heard.items() if note.acquiring]
        acquiring += filter(self._is_acquiring, self._acquisitions)
        in_patch = {i for name in acquiring for i in network.patch(name, group.settings.locality)}
        in_patch &= group.index.keys()
        driven = in_patch | {name for name, note in heard.items() if note.in_patch}
        ring = {j for name in driven for j in network.graph.predecessors(name)}
        self.probes.ask(network.ordered((in_patch | ring) & group.index.keys()), self._step)

        names = {*self.probes.active, *self.requesting(), *self._failures}
        notes = {name: self._note_of(name)._replace(in_patch=name in in_patch) for name in names}
        if self._outdated_steps and self._outdated_steps % RELEARNING.outdated_steps == 0:
            for name in group.members:
                notes[name] = notes.get(name, SILENCE)._replace(wants_shares=True)
        for asker in [name for name, note in heard.items() if note.wants_shares]:
            heard[asker] = heard[asker]._replace(wants_shares=False)
            for name in (name for name, partners in group.partners.items() if asker in partners):
                self._repeat_shares(name)
        self._board.post(notes, self.probes.active, self._step)

    def _note_of(self, name: str) -> Note:
        if name not in self._group.index:
            return self._board.heard.get(name, SILENCE)
        failed, error = self._failures.get(name, (frozenset(), None))
        probe = self.probes.active.get(name)
        note = Note(
            acquiring=self._is_acquiring(name),
            refusal=probe.refusal if probe else 0,
            hopeless=isinstance(error, HopelessError),
            failed=failed,
        )
        return self._with_request(name, note)

    def _with_request(self, name: str, note: Note) -> Note:
        own = self._requests.get(name)
        own = own if own and own.is_open else Request()
        answered = own.state is State.ANSWERED
        return note._replace(generation=own.generation, requested_at=own.step, answered=answered)

    def requesting(self) -> list[str]:
        return [name for name, request in self._requests.items() if request.is_open]

    def _reaching(self, name: str) -> list[str]:
        return self._group.network.incoming(name, self._group.settings.locality + 1)

    def _members_beside(self, name: str) -> set[str]:
        graph = self._group.network.graph
        return self._group.index.keys() & {name, *graph.succ[name], *graph.pred[name]}

    def _is_acquiring(self, name: str) -> bool:
        return name in self._acquisitions and self._acquisitions[name].result is None

    def _is_lost(self, name: str) -> bool:
        return self._liveness.absent_for.get(name, 0) > RELEARNING.lost_steps

    def _find(self, name: str, kind: str, text: str) -> None:
        self._findings.append(Finding(name, 0, kind, f"{name} {text}"))
