"""Relearning, as one group takes part in it.

A subsystem that has changed *calls*. All whose patch holds it *collect* fresh data, for which
their sources *probe*. Once none collects any more and none has failed, the caller adopts its new
responses. They carry its next generation, and whoever sees that adopts theirs too.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cache, partial
from itertools import compress, starmap

import numpy as np

from d3lmpc_core.errors import DataError, InputError
from d3lmpc_core.messages import Bulletin, Commands, Finding, Output, Payload
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.local_model import HopelessError
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.runtime.relearning import requests as calls
from d3lmpc_core.runtime.relearning.acquisition import Acquisition
from d3lmpc_core.runtime.relearning.bulletins import SILENCE, BulletinBoard, Note
from d3lmpc_core.runtime.relearning.probes import EXACT_STEPS, Probes, Refusal
from d3lmpc_core.runtime.relearning.requests import Attendance, Request, Requests
from d3lmpc_core.solvers.fast.generations import newest_generations
from d3lmpc_core.supervision.actuators import ActuatorMonitor
from d3lmpc_core.supervision.oscillation import OscillationMonitor

# A member that has had no reading for so many steps neither calls nor collects.
_LOST_STEPS = 40
# After so many steps beside a partner with another stamp, ask for its shares, and again.
_CONFUSED_STEPS = 25
_REFUSALS = {
    Refusal.NO_DITHER: "{} has no data.dither to probe with",
    Refusal.ABORTED: "{} left its abort limits; lower data.dither, or add data.feedback",
}


class Relearner:
    """Call `note` with each step's commands, and then `work` if it is `due`."""

    def __init__(
        self,
        group: Group,
        store: ModelStore,
        outbox: list[Output],
        background: Executor | None,
        repeat_shares: Callable[[str], None],
    ) -> None:
        self._group, self._store, self._background = group, store, background
        self._repeat_shares = repeat_shares
        self.probes, self.oscillation = Probes(group, outbox), OscillationMonitor(group)
        self.attendance, self._requests = Attendance(group, store), Requests()
        self._board = BulletinBoard(group, outbox)
        self._relearns = np.array([own.relearns for own in group.policies.values()])
        hops = group.settings.locality + 1
        self._patch = cache(partial(group.network.outgoing, hops=hops))
        self._reaching = cache(partial(group.network.incoming, hops=hops))

        self._acquisitions: dict[str, Acquisition] = {}
        self._rows: dict[str, dict[int, Floats]] = defaultdict(dict)
        # For each member, the calls that it could not answer, and why.
        self._failures: dict[str, tuple[frozenset[tuple[str, int]], DataError]] = {}
        self._newest: dict[str, int] = {}
        self._behind: dict[str, dict[str, int]] = {}
        self._left_out: set[str] = set()
        self._asked: set[str] = set()
        self._answered: set[str] = set()
        # The members whose call has succeeded, until their new responses are in force.
        self._switching: set[str] = set()
        self._mismatched: list[str] = []
        self._disproofs: Counter[str] = Counter()
        self._findings: list[Finding] = []
        self._step, self._confused, self.due = -1, 0, False

    def request(self, name: str) -> None:
        group = self._group
        for i in group.network.sources(name, group.settings.locality):
            if i in group.index and group.policies[i].probing is None:
                raise InputError(f"{name} cannot relearn: {_REFUSALS[Refusal.NO_DITHER].format(i)}")
        if self.attendance.streaks.get(name, 0) < -_LOST_STEPS:
            raise InputError(f"{name} cannot relearn: it has no readings")
        if name not in self._requests.open:
            self._asked.add(name)
            self._requests.reset(name)

    def receive(self, bulletin: Bulletin) -> None:
        rows = self._board.receive(bulletin)
        if rows is not None and self._acquisitions:
            self._rows[bulletin.sender].update(zip(map(int, rows[:, 0]), rows, strict=True))

    def hear_responses(self, responses: Iterable[Payload]) -> None:
        """Take in the latest that the members and their partners have shared."""
        own = [self._store[name] for name in self._group.members]
        self._newest = newest_generations([*responses, *(k.columns.payload for k in own)])
        self._left_out = {name for k in own for name in k.dataset.left_out}
        self._find_those_behind()

    def note(
        self,
        commands: Commands,
        usable: Mask,
        unheard: list[str],
        foreign: bool,
        test: ActuatorMonitor,
    ) -> None:
        """`unheard` neighbours gave no reading. `foreign` is true if a stamp did not fit."""
        group, step = self._group, commands.measured_step % EXACT_STEPS
        if step <= self._step:
            # The plant has started afresh, so the rows so far would get mixed up with the next.
            self._acquisitions, self.probes.active = {}, {}
        self._step, self._confused = step, (self._confused + 1) * foreign
        self.probes.record(commands, usable)
        missing = unheard + [group.members[index] for index in np.flatnonzero(~usable)]
        self.attendance.observe(missing, self._left_out)
        if self._mismatched or self.oscillation.watching or test.found.any():
            self._watch_for_harm(commands, test)
        board = self._board
        self.due = bool(
            (self._mismatched or self._asked or self._behind or self.attendance.streaks)
            or (board.heard or board.own or self._requests.pending or self._acquisitions or foreign)
        )

    def work(self) -> None:
        self.due = False
        self._update_calls()
        notes = self._board.heard | self._board.own
        for name in self._board.own.keys() | self._requests.open.keys():
            notes[name] = self._with_call(name, notes.get(name, SILENCE))
        self._keep_rows()
        callers = [name for name, note in notes.items() if note.generation]
        reached = {
            j for caller in callers for j in self._reaching(caller)
        } & self._group.index.keys()
        self._failures = {i: own for i, own in self._failures.items() if i in reached}
        for name in self._group.network.ordered(
            {*reached, *self._requests.open, *self._acquisitions}
        ):
            self._collect(name, notes)
        self._answered = set()
        for name in list(self._requests.open):
            self._conclude(name)
        if self._answered:
            self._commit()
        self._adopt_where_behind()
        self._post()

    def switched(self, renewed: Sequence[str]) -> None:
        """The new responses of these members are in force."""
        for name in self._group.network.ordered(self._switching.intersection(renewed)):
            samples = int(self._store[name].columns.figures.samples)
            self._find(name, "relearned", f"has switched to responses from {samples} new samples")
        self._switching -= set(renewed)
        for name in renewed:
            self.oscillation.reset(self._group.index[name], on_trial=True)

    def reset(self, name: str) -> None:
        """Let a member try its responses, and relearning, as if for the first time."""
        self.oscillation.reset(self._group.index[name])
        self._requests.reset(name)
        self._disproofs[name] = 0

    def take_findings(self) -> list[Finding]:
        findings, self._findings = self._findings, []
        return findings

    def _watch_for_harm(self, commands: Commands, test: ActuatorMonitor) -> None:
        members, oscillation = self._group.members, self.oscillation
        watched = self._relearns | np.array([name in self._requests.open for name in members])
        assert commands.planned_u is not None
        disproved = oscillation.observe(
            test, watched, commands.measured_step, commands.planned_u[0]
        )
        for name in compress(members, disproved):
            self._disproofs[name] += 1
            self._find(name, "mismatch", "falls back, since its new responses make the loop swing")
        self._mismatched = [
            name
            for name in compress(members, test.found | oscillation.disproved)
            if self._disproofs[name] < calls.MOST_TRIES
        ]

    def _update_calls(self) -> None:
        group, open_calls = self._group, self._requests.open
        behind = [i for i in self._behind if i in open_calls or not self._can_catch_up(i)]
        causes = dict.fromkeys(behind, calls.BEHIND) | self.attendance.causes()
        # One that learns anyway must not be cleared of its own mismatch unbeknown to the others.
        causes |= {
            name: calls.MISMATCH
            for name in self._mismatched
            if group.policies[name].relearns or self._is_collecting(name)
        }
        causes |= dict.fromkeys(self._asked, calls.ASKED)
        causes = {i: cause for i, cause in causes.items() if not self._is_lost(i)}
        # A call outlasts its mismatch, which comes and goes where a gain is nearly honest.
        for name, call in list(open_calls.items()):
            superseded = call.cause == calls.BEHIND and causes.get(name) != calls.BEHIND
            if superseded or self._is_lost(name):
                del open_calls[name]
        for name in self._requests.due(group.network.ordered(causes.keys() - self._switching)):
            generation = 0 if causes[name] == calls.BEHIND else self._newest.get(name, 0) + 1
            self._requests.begin(name, Request(causes[name], self._step, generation))
            self._asked.discard(name)
            self._find(name, "probing", f"probes its neighbourhood, since {causes[name]}")

    def _keep_rows(self) -> None:
        """The rows of the members that probe, and of all only as many as are still collected."""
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

    def _collect(self, name: str, notes: Mapping[str, Note]) -> None:
        known = self._store[name].dataset.generations
        failed = self._failures[name][0] if name in self._failures else frozenset()
        calling = {
            i: note
            for i in self._patch(name)
            if (note := notes.get(i, SILENCE)).generation > known.get(i, 0)
            and (i, note.called_at) not in failed
        }
        acquisition = self._acquisitions.get(name)
        if self._is_lost(name) or not (calling or name in self._requests.open):
            if acquisition is not None:
                # A result waits a while, since a caller's responses may come after its bulletin.
                acquisition.unwanted += 1
                if acquisition.result is None or acquisition.unwanted >= calls.PAUSE_STEPS:
                    del self._acquisitions[name]
            return
        answered = frozenset((i, note.called_at) for i, note in calling.items())
        wanted = {**known, **self._behind.get(name, {})}
        wanted |= {i: max(note.generation, wanted.get(i, 0)) for i, note in calling.items()}
        if (
            acquisition is None
            or not answered <= acquisition.calls
            or any(acquisition.generations.get(i, 0) < own for i, own in wanted.items())
        ):
            # Whatever has changed now may not show in the rows so far.
            acquisition = Acquisition(self._group, name, self._step + 1, answered, wanted)
            self._acquisitions[name] = acquisition
        if acquisition.result is None:
            try:
                for i in acquisition.sources:
                    if refusal := notes.get(i, SILENCE).refusal:
                        raise HopelessError(_REFUSALS[Refusal(refusal)].format(i))
                must_beat = name in calling and name not in self._behind
                acquisition.advance(self._rows, self._store, must_beat, self._background)
            except DataError as error:
                del self._acquisitions[name]
                self._failures[name] = answered | failed, error.with_traceback(None)

    def _conclude(self, name: str) -> None:
        """See whether all that a member's call reaches have a result, or one has failed."""
        call, acquisition = self._requests.open[name], self._acquisitions.get(name)
        notes = {i: self._note_of(i) for i in (self._reaching(name) if call.generation else ())}
        failing = [i for i, note in notes.items() if (name, call.step) in note.failed]
        if acquisition is None:
            failing = [name]
        if failing:
            culprit = self._failures.get(failing[0])
            why = culprit[1] if culprit else f"{failing[0]} could not learn from the fresh data"
            hopeless = any(self._note_of(i).hopeless for i in failing)
            then = "for now" if self._requests.fail(name, hopeless) else "and probes no more"
            self._find(name, "not relearned", f"keeps its old responses {then}: {why}")
        elif acquisition and acquisition.result and not any(n.collecting for n in notes.values()):
            self._answered.add(name)

    def _commit(self) -> None:
        """A result that answers several calls would decide them all, so it waits for each."""

        def stands(caller: str, step: int) -> bool:
            note = self._note_of(caller)
            return bool(note.generation) and note.called_at == step and not note.answered

        collections = self._acquisitions
        self._adopt(*(i for i in self._answered if not any(starmap(stands, collections[i].calls))))

    def _adopt_where_behind(self) -> None:
        while ready := list(filter(self._can_catch_up, self._behind)):
            self._adopt(*ready)

    def _can_catch_up(self, name: str) -> bool:
        own, newer = self._acquisitions.get(name), self._behind[name]
        if own is None or own.result is None:
            return False
        return any(own.generations.get(i, 0) >= generation for i, generation in newer.items())

    def _adopt(self, *names: str) -> None:
        for name in names:
            result = self._acquisitions.pop(name).result
            assert result is not None
            self._store.adopt(name, result)
            for i, generation in result.dataset.generations.items():
                self._newest[i] = max(self._newest.get(i, 0), generation)
            if self._requests.open.pop(name, None):
                self._switching.add(name)
        self._find_those_behind()

    def _find_those_behind(self) -> None:
        group, self._behind = self._group, {}
        for i, generation in self._newest.items():
            for name in group.index.keys() & self._reaching(i) if i in group.network.sizes else ():
                if self._store[name].dataset.generations.get(i, 0) < generation:
                    self._behind.setdefault(name, {})[i] = generation

    def _post(self) -> None:
        group, heard = self._group, self._board.heard
        collecting = [name for name, note in heard.items() if note.collecting]
        collecting += filter(self._is_collecting, self._acquisitions)
        in_patch = {i for name in collecting for i in self._patch(name)} & group.index.keys()
        driven = in_patch | {name for name, note in heard.items() if note.in_patch}
        ring = {j for name in driven for j in group.network.graph.predecessors(name)}
        self.probes.ask(group.network.ordered((in_patch | ring) & group.index.keys()), self._step)

        names = {*self.probes.active, *self._requests.open, *self._failures}
        notes = {name: self._note_of(name)._replace(in_patch=name in in_patch) for name in names}
        if self._confused and self._confused % _CONFUSED_STEPS == 0:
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
            answered=name in self._answered,
            collecting=self._is_collecting(name),
            refusal=probe.refusal if probe else 0,
            hopeless=isinstance(error, HopelessError),
            failed=failed,
        )
        return self._with_call(name, note)

    def _with_call(self, name: str, note: Note) -> Note:
        call = self._requests.open.get(name, Request("", 0, 0))
        return note._replace(generation=call.generation, called_at=call.step)

    def _is_collecting(self, name: str) -> bool:
        return name in self._acquisitions and self._acquisitions[name].result is None

    def _is_lost(self, name: str) -> bool:
        return self.attendance.streaks.get(name, 0) < -_LOST_STEPS

    def _find(self, name: str, kind: str, text: str) -> None:
        self._findings.append(Finding(name, 0, kind, f"{name} {text}"))
