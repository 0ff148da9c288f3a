"""Carries a solver's rounds over links that may lose, delay, repeat and reorder messages."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from d3lmpc_core.estimation.validation import Measurement
from d3lmpc_core.messages import Iterate, Notice, Output
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask
from d3lmpc_core.numerics.kernels import any_of
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.liveness import Liveness
from d3lmpc_core.runtime.exchange.settings import TIMING
from d3lmpc_core.runtime.exchange.timeouts import Timeouts
from d3lmpc_core.solvers.contract import Solver, StepStart

_NOTHING = np.zeros(0)


class Rounds:
    """Keeps each partner's newest message of each step, and resumes the solver when all are in.

    Partners wait for each other, so none is more than a round ahead. A message of the next
    round still holds this round's values, which makes the result independent of timing as long
    as nobody is left out.

    Where responses may change, `versions` names each subsystem's model that the solver was built
    from. A partner whose messages carry another version is left out.
    """

    def __init__(
        self,
        group: Group,
        solver: Solver,
        liveness: Liveness,
        outbox: list[Output],
        versions: Mapping[str, float] | None = None,
    ) -> None:
        self._group, self._outbox = group, outbox
        self._timeouts = Timeouts(group.settings)
        remote = set(group.remote_partners)
        self._border = [name for name in group.members if remote.intersection(group.partners[name])]
        self._speakers = self._border
        self._listeners = {
            name: [group.index[i] for i in self._border if name in group.partners[i]]
            for name in group.remote_partners
        }
        self.use(solver, versions)
        self._mail: dict[str, dict[int, Iterate]] = {name: {} for name in group.remote_partners}

        graph = group.network.graph
        beside = {j for i in group.members for j in (*graph.pred[i], *graph.succ[i])}
        self.neighbours = remote & beside
        self.silent = liveness.no_iterate
        self.left_out: set[str] = set()
        # Whether one of them was left out for its model version.
        self.saw_other_version = False
        self._frozen: set[str] = set()
        self._awaited: set[str] = set()
        self._said: dict[str, Iterate] = {}
        self._iteration: Iterator[tuple[str, ...]] | None = None
        self._fields: tuple[str, ...] = ()
        self._present: Mask = np.zeros(len(group.members), dtype=np.bool_)
        self._measurement = Measurement(_NOTHING, self._present, self._present)
        self._last_input = _NOTHING
        self._malformed: set[str] = set()
        self.step, self._round = -1, 0
        self._waiting_since = self._said_at = -math.inf

    def use(self, solver: Solver, versions: Mapping[str, float] | None) -> None:
        """Go on with this solver from the next step."""
        self._solver, self._versions = solver, versions
        names = *self._speakers, *self._group.remote_partners
        self._places = {name: solver.board.places(name) for name in names}
        self._parts: dict[tuple[str, tuple[str, ...]], tuple[Ints, Ints]] = {}

    def also_speak_for(self, members: set[str]) -> None:
        """Also send the messages of these members, though no partner elsewhere needs them."""
        self._speakers = self._group.network.ordered({*self._border, *members})
        for name in members - self._places.keys():
            self._places[name] = self._solver.board.places(name)

    def receive(self, message: Iterate, now: float) -> None:
        mail = self._mail.get(message.sender)
        if mail is None:
            return
        if not (self._has_its_length(message) and np.isfinite(message.values).all()):
            message = message._replace(last=True, absent=True, values=_NOTHING)
            self._note_malformed(message.sender)
        known = mail.get(message.step)
        if known is None or (message.last, message.round) > (known.last, known.round):
            mail[message.step] = message
            if len(mail) > TIMING.steps_kept:
                del mail[max(mail, key=lambda step: abs(step - self.step - 0.25))]
        self.silent.discard(message.sender)
        if message.step == self.step:
            if self._serves(message):
                self._awaited.discard(message.sender)
            self._timeouts.heard(message.sender, message.round, now)
            # A partner that repeats itself has probably lost our last message.
            repeated = known is not None and known.round == message.round and not message.last
            rested = now >= self._said_at + self._timeouts.repeat / 2
            if repeated and rested and self._iteration is None:
                self._say_again(now)

    def sent_signals(self) -> dict[str, Floats]:
        """The reading and last input that each of the `neighbours` sent at the last step."""
        sent = {}
        for name in self.neighbours:
            message = self._mail[name].get(self.step)
            if message is not None and len(message.values):
                sent[name] = message.values[: self._signals_length(name)]
        return sent

    def begin(
        self, start: StepStart, measurement: Measurement, last_input: Floats, now: float
    ) -> None:
        self._measurement, self._last_input = measurement, last_input
        self.step, self._round, self._present = start.step, -1, start.present
        self.left_out, self._frozen, self._said, self.saw_other_version = set(), set(), {}, False
        self._timeouts.begin_step()
        self._iteration = self._solver.solve(start)
        self._next_round(now)
        if not any_of(start.present):
            self.stop(now)

    def advance(self, now: float, rounds: int) -> bool:
        """Do up to so many rounds, as far as the messages allow. True once the solver is done."""
        for _ in range(rounds):
            if self._iteration is None:
                break
            if self._awaited:
                if now < self._end_of_patience():
                    if now >= self._timeouts.end:
                        self.stop(now)
                    elif now >= self._said_at + self._timeouts.repeat:
                        self._say_again(now)
                    break
                self.silent |= self._awaited
            if self._mail:
                self._read_mail()
            self._next_round(now)
        return self._iteration is None

    def stop(self, now: float) -> None:
        """End this step, finished or not, and tell the partners."""
        self._iteration, self._awaited = None, set()
        if self._speakers:
            self._say(now)

    def waiting_for(self) -> set[str]:
        return self._awaited

    def wake_time(self) -> float:
        if self._iteration is None:
            return math.inf
        if not self._awaited:
            return -math.inf
        return min(
            self._end_of_patience(), self._timeouts.end, self._said_at + self._timeouts.repeat
        )

    def _end_of_patience(self) -> float:
        optional = self._group.settings.optional
        if self._timeouts.patience == math.inf and self._awaited.issubset(optional):
            return self._waiting_since + TIMING.optional_iterate_seconds
        return self._waiting_since + self._timeouts.patience

    def _signals_length(self, name: str) -> int:
        size = self._group.network.sizes[name]
        return size.measured + size.inputs

    def _has_its_length(self, message: Iterate) -> bool:
        signals, length = self._signals_length(message.sender), len(message.values)
        if message.absent:
            return length in (0, signals)
        if self._versions is None:
            return length == signals + len(self._places[message.sender])
        # Under another version, its sender may have other rows.
        if length > signals and message.values[signals] != self._versions.get(message.sender):
            return True
        return not self._has_other_version(message)

    def _has_other_version(self, message: Iterate) -> bool:
        if self._versions is None or message.absent:
            return False
        name, signals = message.sender, self._signals_length(message.sender)
        fits = len(message.values) == signals + 1 + len(self._places[name])
        return not (fits and message.values[signals] == self._versions.get(name))

    def _note_malformed(self, sender: str) -> None:
        if sender not in self._malformed:
            self._malformed.add(sender)
            listener = self._group.members[self._listeners[sender][0]]
            text = f"ignoring an iterate of {sender}: it has the wrong length, or is not finite"
            self._outbox.append(Notice(listener, text))

    def _next_round(self, now: float) -> None:
        assert self._iteration is not None
        self._round += 1
        self._fields = next(self._iteration, ())
        if not self._fields:
            self.stop(now)
        elif self._speakers:
            self._say(now)
            self._waiting_since = now
            self._timeouts.spoke(now, self.silent)
            done = self._solver.done.tolist()
            self._frozen.update(
                name for name, members in self._listeners.items() if all(done[i] for i in members)
            )
            self._awaited = {
                name
                for name, mail in self._mail.items()
                if name not in self.silent
                and name not in self._frozen
                and not self._serves(mail.get(self.step))
            }

    def _serves(self, message: Iterate | None) -> bool:
        if message is None:
            return False
        return message.last or message.round >= self._round or self._has_other_version(message)

    def _read_mail(self) -> None:
        """Copy this round's fields to the board. Those stopped or left out keep their values."""
        buffer = self._solver.board.buffer
        for name, mail in self._mail.items():
            if name in self._frozen:
                continue
            message = mail.get(self.step)
            if message is None or message.absent or not self._serves(message):
                self.left_out.add(name)
            elif self._has_other_version(message):
                self.left_out.add(name)
                self.saw_other_version = True
            elif message.last and message.round <= self._round:
                buffer[self._places[name]] = message.values[-len(self._places[name]) :]
            else:
                places, positions = self._part(name, self._fields)
                buffer[places] = message.values[positions]
                continue
            self._frozen.add(name)
            buffer[self._part(name, ("residual",))[0]] = 0.0

    def _part(self, name: str, fields: tuple[str, ...]) -> tuple[Ints, Ints]:
        """Where a partner's `fields` lie on the board, and in its messages."""
        if (name, fields) not in self._parts:
            places = self._solver.board.places(name, fields)
            # Counted from the end, since a message begins with a reading.
            positions = np.searchsorted(self._places[name], places) - len(self._places[name])
            self._parts[name, fields] = places, positions
        return self._parts[name, fields]

    def _say(self, now: float) -> None:
        group, solver, measurement = self._group, self._solver, self._measurement
        for name in self._speakers:
            if name in self._said and self._said[name].last:
                continue
            index = group.index[name]
            absent = not self._present[index]
            last = self._iteration is None or bool(solver.done[index])
            values = _NOTHING
            if measurement.usable[index]:
                own = (
                    measurement.x[group.of_measured[name]],
                    self._last_input[group.of_inputs[name]],
                )
                shared = _NOTHING if absent else solver.board.buffer[self._places[name]]
                version = _NOTHING if absent or self._versions is None else [self._versions[name]]
                values = np.concatenate([*own, version, shared])
            self._said[name] = Iterate(name, self.step, self._round, last, absent, values)
            self._outbox.append(self._said[name])
        self._said_at = now

    def _say_again(self, now: float) -> None:
        self._outbox.extend(self._said.values())
        self._timeouts.repeated()
        self._said_at = now
