"""What neighbours tell each other while they relearn.

A bulletin says all that its sender has to say, is repeated, and expires. So any may be lost, late
or out of order, and a node that dies leaves nobody probing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from d3lmpc_core.messages import Bulletin, Output, Payload, Share
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.exchange.checksums import verified, with_checksum
from d3lmpc_core.runtime.relearning.probes import Probe
from d3lmpc_core.runtime.relearning.settings import RELEARNING

_FAILED = "_failed_"
# No stage of learning, so that no share can pass for a bulletin.
_STAGE = -1


class Note(NamedTuple):
    # The generation that the sender requests, or 0, and the step of that request.
    generation: int = 0
    requested_at: int = 0
    # All that its request reaches have a result.
    answered: int = False
    # The sender wants its sources to probe, or it lies in the patch of one that does.
    acquiring: int = False
    in_patch: int = False
    refusal: int = 0
    # The sender's partners do not iterate on the shares that it has of them.
    wants_shares: int = False
    # The requests that the sender could not answer, and whether another try would end the same way.
    hopeless: int = False
    failed: frozenset[tuple[str, int]] = frozenset()


SILENCE = Note()


class BulletinBoard:
    """`heard` holds the notes of neighbours in other groups, and `own` those of the members."""

    def __init__(self, group: Group, outbox: list[Output]) -> None:
        self._group, self._outbox = group, outbox
        self.heard: dict[str, Note] = {}
        self.own: dict[str, Note] = {}
        self._heard_at: dict[str, tuple[int, float]] = {}
        self._posts = 0

    def receive(self, bulletin: Bulletin) -> Floats | None:
        """Returns the sender's latest rows, as in `Probe`."""
        name = bulletin.sender
        if name not in self._group.remote_heard:
            return None
        if (payload := verified(Share(name, _STAGE, bulletin.payload), self._group)) is None:
            return None
        step, *numbers = payload["note"].tolist()
        # One that is a little older has been overtaken. Of a far older one, the plant restarted.
        if not 0 < self._heard_at.get(name, (0, step))[1] - step <= RELEARNING.expiry_steps:
            failed = frozenset(
                (key.removeprefix(_FAILED), int(values[0]))
                for key, values in payload.items()
                if key.startswith(_FAILED)
            )
            self.heard[name] = Note._make([*map(int, numbers), failed])
            self._heard_at[name] = self._posts, step
        return payload.get("rows")

    def post(self, notes: Mapping[str, Note], probes: Mapping[str, Probe], step: int) -> None:
        """Call once a step, with the notes of all members that have something to say."""
        self._posts += 1
        speaking = {*notes, *probes}
        for name in self._group.network.ordered(speaking | self.own.keys()):
            note = notes.get(name, SILENCE)
            repeating = name in speaking and step % RELEARNING.repeat_steps == 0
            if self._group.remote_heard and (repeating or note != self.own.get(name, SILENCE)):
                share = Share(name, _STAGE, _as_payload(note, probes.get(name), step))
                self._outbox.append(Bulletin(name, with_checksum(share, self._group).payload))
        self.own = dict(notes)
        for name, (posts, _) in list(self._heard_at.items()):
            if self._posts > posts + RELEARNING.expiry_steps:
                del self.heard[name], self._heard_at[name]


def _as_payload(note: Note, probe: Probe | None, step: int) -> Payload:
    payload = {"note": np.array([step, *note[:-1]], dtype=np.float64)}
    payload |= {
        _FAILED + name: np.array([float(requested_at)]) for name, requested_at in note.failed
    }
    return payload | ({"rows": np.array(probe.rows)} if probe and probe.rows else {})
