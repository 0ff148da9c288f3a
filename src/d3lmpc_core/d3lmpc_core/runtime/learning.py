"""The learning protocol: what neighbours tell each other once, before they control."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from d3lmpc_core.data.angles import unwrapped
from d3lmpc_core.data.recording import Recording, require_movement
from d3lmpc_core.faults.sentry import Sentry
from d3lmpc_core.faults.step_model import StepModel
from d3lmpc_core.messages import Notice, Output, Payload, Share
from d3lmpc_core.problem.cost_roots import CostRoots, cost_roots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.seals import sealed, unsealed
from d3lmpc_core.solvers.contract import Exchange, Preparation, Solver
from d3lmpc_core.solvers.registry import Prepare

# Step numbers travel as floats, which hold whole numbers up to this exactly.
_EXACT_STEPS = 2**53
_Result = TypeVar("_Result")


class Lesson(NamedTuple):
    """All that a group has learned. `recordings` are its members', with angles unwrapped."""

    solver: Solver
    sentry: Sentry | None
    recordings: dict[str, Recording]


def learning_protocol(
    group: Group, recorded: Callable[[], Mapping[str, Recording] | None], prepare: Prepare
) -> Preparation[Lesson]:
    """Share the weights, then the recordings, and then whatever the solver needs.

    The weights come before the recording, to show that the neighbours are there. So the members'
    own data are asked of `recorded` only after that.
    """
    network, settings = group.network, group.settings
    roots = cost_roots(group.objectives)
    heard = yield Exchange({name: own._asdict() for name, own in roots.items()}, wide=True)
    costs = {name: CostRoots(**payload) for name, payload in heard.items()}
    yield None

    given = recorded()
    assert given is not None
    own = {name: unwrapped(given[name], group.precautions[name].angles) for name in group.members}
    for name in group.members:
        require_movement(network.input_signals(name), own[name].inputs)
        require_movement(network.measured_signals(name), own[name].measured)
    heard = yield Exchange({name: _as_payload(own[name]) for name in group.members}, wide=True)
    recordings = {name: _as_recording(payload) for name, payload in heard.items()}
    solver = yield from prepare(group, recordings, costs)

    # A controller that neither judges its readings nor remembers them has no use for a sentry.
    judges = any(precautions.on_mismatch for precautions in group.precautions.values())
    if not (judges or settings.offset_free or settings.history):
        return Lesson(solver, None, own)
    models = {}
    for name in group.members:
        models[name] = StepModel.fit(network, name, recordings, settings.history)
        yield None
    return Lesson(solver, Sentry(group, models), own)


def _as_payload(recording: Recording) -> Payload:
    steps = (recording.steps % _EXACT_STEPS).astype(np.float64)
    return {"steps": steps, "measured": recording.measured, "inputs": recording.inputs}


def _as_recording(payload: Payload) -> Recording:
    return Recording(payload["steps"].astype(np.int64), payload["measured"], payload["inputs"])


class Learning(Generic[_Result]):
    """Each exchange of the preparation is a stage, and ends when all its shares are in.

    With a `background`, the preparation runs there, a piece at a time.
    """

    def __init__(
        self, group: Group, preparation: Preparation[_Result], background: Executor | None = None
    ) -> None:
        self._group, self._preparation, self._background = group, preparation, background
        self._shares: dict[int, dict[str, Payload]] = defaultdict(dict)
        self._awaited: list[str] | None = None
        self._piece: Future[Exchange | None] | None = None
        self._refused: set[str] = set()
        self._returned: _Result | None = None
        self.stage = 0
        self.result: _Result | None = None

    def receive(self, share: Share, outbox: list[Output]) -> None:
        if share.sender not in self._group.remote_heard:
            return
        if (payload := unsealed(share, self._group)) is None:
            if share.sender not in self._refused:
                self._refused.add(share.sender)
                text = (
                    f"ignoring a share of {share.sender}: it is damaged, or comes from a "
                    "controller with other settings or of another release"
                )
                outbox.append(Notice(self._group.members[0], text))
        elif self.result is None and share.stage >= self.stage:
            self._shares[share.stage][share.sender] = payload

    def waiting_for(self) -> list[str]:
        return [name for name in self._awaited or () if name not in self._shares[self.stage]]

    @property
    def busy(self) -> bool:
        """Whether a piece of work is under way in the background."""
        return self._piece is not None and not self._piece.done()

    def advance(self, outbox: list[Output]) -> None:
        """Do one piece of work, or start or collect one. Call it only while nobody is awaited."""
        if self._piece is not None:
            request, self._piece = self._piece.result(), None
        else:
            heard: Mapping[str, Payload] | None = None
            if self._awaited is not None:
                heard, self._awaited = self._shares.pop(self.stage), None
                self.stage += 1
            # The first stages are trifles, and recording begins between them.
            if self._background is not None and self.stage > 1:
                self._piece = self._background.submit(self._work, heard)
                return
            request = self._work(heard)
        self.result = self._returned
        if request is not None:
            group = self._group
            self._awaited = group.remote_heard if request.wide else group.remote_partners
            self._shares[self.stage].update(request.payloads)
            outbox.extend(
                sealed(Share(name, self.stage, own), group)
                for name, own in request.payloads.items()
            )

    def _work(self, heard: Mapping[str, Payload] | None) -> Exchange | None:
        try:
            return next(self._preparation) if heard is None else self._preparation.send(heard)
        except StopIteration as finished:
            self._returned = finished.value
            return None
