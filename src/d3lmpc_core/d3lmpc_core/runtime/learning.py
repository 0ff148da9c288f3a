"""The learning protocol: what neighbours tell each other once, before they control."""

from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from d3lmpc_core.data.recording import Recording, require_movement
from d3lmpc_core.messages import Output, Payload, Share
from d3lmpc_core.problem.cost_roots import CostRoots, cost_roots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.solvers.contract import Exchange, Preparation, Solver
from d3lmpc_core.solvers.registry import Prepare


def learning_protocol(
    group: Group, recorded: Callable[[], Mapping[str, Recording] | None], prepare: Prepare
) -> Preparation[Solver]:
    """Share the weights, then the recordings, and then whatever the solver needs.

    The weights come before the recording, to show that the neighbours are there. So the members'
    own data are asked of `recorded` only after that.
    """
    roots = cost_roots(group.objectives)
    heard = yield Exchange({name: own._asdict() for name, own in roots.items()}, wide=True)
    costs = {name: CostRoots(**payload) for name, payload in heard.items()}
    yield None

    own = recorded()
    assert own is not None
    for name in group.members:
        require_movement(group.network.input_signals(name), own[name].inputs)
        require_movement(group.network.measured_signals(name), own[name].measured)
    heard = yield Exchange({name: _as_payload(own[name]) for name in group.members}, wide=True)
    recordings = {name: _as_recording(payload) for name, payload in heard.items()}
    return (yield from prepare(group, recordings, costs))


def _as_payload(recording: Recording) -> Payload:
    steps = recording.steps.astype(np.float64)
    return {"steps": steps, "measured": recording.measured, "inputs": recording.inputs}


def _as_recording(payload: Payload) -> Recording:
    return Recording(payload["steps"].astype(np.int64), payload["measured"], payload["inputs"])


class Learning:
    """Each exchange of the preparation is a stage, and ends when all its shares are in."""

    def __init__(self, group: Group, preparation: Preparation[Solver]) -> None:
        self._group, self._preparation = group, preparation
        self._shares: dict[int, dict[str, Payload]] = defaultdict(dict)
        self._awaited: list[str] | None = None
        self.stage = 0
        self.solver: Solver | None = None

    def receive(self, share: Share) -> None:
        if self.solver is None and share.stage >= self.stage:
            self._shares[share.stage][share.sender] = share.payload

    def waiting_for(self) -> list[str]:
        return [name for name in self._awaited or () if name not in self._shares[self.stage]]

    def advance(self, outbox: list[Output]) -> None:
        """Do one piece of work. Call it only while nobody is awaited."""
        heard: Mapping[str, Payload] | None = None
        if self._awaited is not None:
            heard, self._awaited = self._shares.pop(self.stage), None
            self.stage += 1
        try:
            request = next(self._preparation) if heard is None else self._preparation.send(heard)
        except StopIteration as finished:
            self.solver = finished.value
            return
        if isinstance(request, Exchange):
            group = self._group
            self._awaited = group.remote_heard if request.wide else group.remote_partners
            self._shares[self.stage].update(request.payloads)
            outbox.extend(Share(name, self.stage, own) for name, own in request.payloads.items())
