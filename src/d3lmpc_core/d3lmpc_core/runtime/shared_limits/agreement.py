"""Shared limits where the plant waits for all commands: the parties agree before they send any."""

import math
from collections.abc import Collection

import numpy as np

from d3lmpc_core.messages import Claim, Output
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.numerics.kernels import Largest, all_of, any_of
from d3lmpc_core.problem.coupling import Coupling
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.settings import SHARING, TIMING
from d3lmpc_core.runtime.shared_limits.contract import Outcome, Proposal
from d3lmpc_core.runtime.shared_limits.projection import HIGH, LEAST, LOW, MOST, Projection, U


class Agreement:
    """In each round the parties tell their claims, and each makes its own moves of a `Projection`.

    A claim ends with a count of quiet rounds, which is one more than the least around it. Once that
    passes the `depth`, nobody has moved anywhere. If the passes do not settle, all start again from
    their last commands, which kept the limits. See `SharedLimits` for the methods.
    """

    def __init__(self, group: Group, outbox: list[Output]) -> None:
        self._group, self._outbox, network = group, outbox, group.network
        self._couplings = network.shared_limits_on(group.members)
        parties = network.ordered(network.sharing_limits_with(group.members))
        self._own = [name for name in parties if name in group.index]
        self._remote = [name for name in parties if name not in group.index]
        self._place = {name: k for k, name in enumerate(self._own + self._remote)}
        self._projection = Projection(group, self._couplings, list(self._place))
        self._layout = self._projection.layout
        self._inputs = np.concatenate([group.of_inputs.indices(name) for name in self._own])
        self._owner = self._layout.owner[: len(self._inputs)]
        self._relaxation = np.where(
            self._projection.overlapping[: len(self._inputs)], SHARING.over_relaxation, 1.0
        )
        self._around = Largest(
            [[self._place[j] for j in network.sharing_limits_with([i])] for i in self._own]
        )
        self._depth = np.array([network.shared_limits_on([i])[0].depth for i in self._own])
        # Moves end early enough for all to learn whether they had settled.
        self._attempt = SHARING.passes + 2 * self._depth + 3

        self._safe = np.zeros(self._layout.size)
        for own in self._couplings:
            for term, safe in zip(own.terms, own.safe, strict=False):
                self._safe[self._layout[term.subsystem].start + term.number] = safe
        self._claims = np.tile(self._safe, (5, 1))
        self._claims[LEAST], self._claims[MOST] = np.inf, -np.inf
        self._excess = np.zeros(len(self._couplings))
        self._quiet, self._done = np.zeros(len(self._place)), np.ones(len(self._own), np.bool_)
        self._mail: dict[str, dict[tuple[int, int], Claim]] = {name: {} for name in self._remote}
        self._silent, self._awaited = set[str](), set[str]()
        self._said: list[Claim] = []
        self._step = self._round = 0
        self._said_at = self._since = 0.0

    def begin(self, step: int) -> None:
        self._step, self._said = step, []
        for mail in self._mail.values():
            for key in [key for key in mail if key[0] != step]:
                del mail[key]

    def propose(self, proposal: Proposal, now: float) -> None:
        self._proposal, inputs = proposal, self._inputs
        claims, last = self._claims[:, : len(inputs)], proposal.last[inputs]
        self._lost = lost = ~proposal.usable[self._group.of_inputs.owner[inputs]]
        claims[LEAST] = np.where(lost, np.minimum(claims[LEAST], last), np.inf)
        claims[MOST] = np.where(lost, np.maximum(claims[MOST], last), -np.inf)
        claims[U], (low, high) = proposal.u[inputs], proposal.reach[:, inputs]
        # To move a lost member's command helps only as far as what it may be applying already.
        claims[LOW] = claims[MOST].clip(low, claims[U])
        claims[HIGH] = claims[LEAST].clip(claims[U], high)
        self._round, self._quiet[:], self._done[:], self._since = 0, 0.0, False, now
        self._much = np.zeros(self._layout.size, dtype=np.bool_)
        self._say(~self._done, now)

    def advance(self, now: float) -> bool:
        while not self._done.all():
            self._awaited = {name for name in self._remote if not self._read(name)}
            if self._awaited and now >= self._end_of_patience():
                self._silent |= self._awaited
            elif self._awaited:
                if now >= self._said_at + TIMING.lockstep_repeat_seconds:
                    self._say_again(now)
                return False
            else:
                self._make_pass(now)
        return True

    def outcome(self) -> Outcome:
        group, own, u = self._group, np.s_[: len(self._inputs)], self._proposal.u.copy()
        self._done[:], self._awaited = True, set()
        u[self._inputs] = self._claims[U, own]
        cut, broken = np.zeros(len(group.members), dtype=np.bool_), {}
        cut[group.of_inputs.owner[self._inputs[self._much[own]]]] = True
        for row in np.flatnonzero(self._excess[: len(self._couplings)]):
            coupling, side = self._couplings[row], "max" if self._excess[row] > 0 else "min"
            for name in group.index.keys() & set(coupling.subsystems):
                broken[name] = f"the {side} of the coupling {coupling}"
        return Outcome(u, cut, broken)

    def receive(self, claim: Claim, now: float) -> None:
        if (mail := self._mail.get(claim.sender)) is None:
            return
        size = len(self._claims) * self._group.network.sizes[claim.sender].inputs
        if len(claim.values) != size + 1 or np.isnan(claim.values).any():
            return
        if not np.isfinite(claim.values[: size // len(self._claims)]).all():
            return
        self._silent.discard(claim.sender)
        # Whoever repeats itself has probably lost a message of ours.
        repeated = (claim.step, claim.round) in mail and claim.step == self._step
        rested = now >= self._said_at + TIMING.lockstep_repeat_seconds / 2
        if repeated and rested and not claim.last:
            self._say_again(now)
        mail[claim.step, claim.round] = claim
        if len(mail) > TIMING.steps_kept * self._attempt.max():
            del mail[next(iter(mail))]
        self._awaited.discard(claim.sender)

    def waiting_for(self) -> set[str]:
        return self._awaited

    def wake_time(self) -> float:
        if not self._awaited:
            return -math.inf
        return min(self._end_of_patience(), self._said_at + TIMING.lockstep_repeat_seconds)

    def reserved(self, coupling: Coupling, names: Collection[str]) -> tuple[float, float]:
        claims = self._claims
        ends = np.minimum(claims[U], claims[LEAST]), np.maximum(claims[U], claims[MOST])
        places = [
            (self._layout[term.subsystem].start + term.number, term.factor)
            for term in coupling.terms
            if term.subsystem in names
        ]
        least, most = np.sum([sorted(f * end[k] for end in ends) for k, f in places], axis=0)
        return float(least), float(most)

    def _end_of_patience(self) -> float:
        optional = self._awaited.issubset(self._group.settings.optional)
        return self._since + TIMING.optional_iterate_seconds if optional else math.inf

    def _read(self, name: str) -> bool:
        """Take in a party's claim for this round. False if it is yet to come."""
        mail, own = self._mail[name], self._claims[:, self._layout[name]]
        final = (
            c for c in mail.values() if c.last and c.step == self._step and c.round < self._round
        )
        if (claim := mail.get((self._step, self._round)) or next(final, None)) is not None:
            own[:] = claim.values[:-1].reshape(own.shape)
            self._quiet[self._place[name]] = claim.values[-1]
        elif name in self._silent:
            applying = [own[U], self._safe[self._layout[name]]]
            own[LEAST] = np.min([*applying, own[LEAST]], axis=0)
            own[MOST] = np.max([*applying, own[MOST]], axis=0)
        else:
            return False
        if claim is None or claim.last:
            own[LOW] = own[HIGH] = own[U]
            self._quiet[self._place[name]] = np.inf
        return True

    def _make_pass(self, now: float) -> None:
        passes = self._round % self._attempt
        self._excess, size = self._projection.excess(self._claims)
        running, restless = ~self._done, np.zeros_like(self._done)
        if np.count_nonzero(self._excess):
            if not self._round:
                much = np.abs(self._excess) > math.sqrt(self._group.settings.tolerance) * size
                self._much = self._projection.inputs_of(much)
            moving = passes < SHARING.passes
            if any_of(moving):
                restless = self._move(self._excess, moving) & moving
            if not all_of(moving):
                self._excess = self._projection.excess(self._claims, roughly=True)[0]
                restless |= self._move(self._excess, np.zeros_like(moving)) & ~moving
        self._round, self._since = self._round + 1, now
        if not (self._remote or any_of(restless)):
            self._done[:] = True
            return
        quiet = np.where(restless, 0.0, 1 - self._around(-self._quiet))
        self._done |= (quiet > self._depth) | (self._round == 2 * self._attempt)
        again = (self._round == self._attempt) & ~self._done
        self._quiet[: len(quiet)] = np.where(again, 0.0, quiet)
        if any_of(again):
            claims = self._claims[:, : len(self._inputs)]
            last = self._proposal.last[self._inputs].clip(claims[LOW], claims[HIGH])
            claims[U] = np.where(again[self._owner], last, claims[U])
            self._much[: len(last)] |= again[self._owner]
        self._say(running, now)

    def _move(self, excess: Floats, moving: Mask) -> Mask:
        """Moves the members that are `moving`. Returns those that have moved, or would have."""
        own = np.s_[: len(self._inputs)]
        moves, stuck = self._projection.moves(self._claims, excess)
        claims, new = self._claims[:, own], self._claims[:, own].copy()
        new[U] = (claims[U] + self._relaxation * moves[own]).clip(claims[LOW], claims[HIGH])
        if any_of(stuck):
            # Where a limit is out of the rates' reach, the limit wins.
            widened = self._projection.inputs_of(stuck)[own] & ~self._lost
            np.copyto(new[LOW : HIGH + 1], self._proposal.box[:, self._inputs], where=widened)
        changed = (new != claims).any(axis=0) & ~self._done[self._owner]
        np.copyto(claims, new, where=changed & moving[self._owner])
        return np.bincount(self._owner, changed, len(self._own)) > 0

    def _say(self, members: Mask, now: float) -> None:
        for k in np.flatnonzero(members).tolist() if self._remote else ():
            name = self._own[k]
            values = np.append(self._claims[:, self._layout[name]], self._quiet[k])
            self._said.append(Claim(name, self._step, self._round, bool(self._done[k]), values))
            self._outbox.append(self._said[-1])
        self._said_at = now

    def _say_again(self, now: float) -> None:
        self._outbox.extend(self._said)
        self._said_at = now
