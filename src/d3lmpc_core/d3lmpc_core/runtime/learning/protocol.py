"""What neighbours tell each other before they control, and again after each change of a model."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from d3lmpc_core.identification.angles import unwrapped
from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.identification.recording import EXACT_STEPS, Recording, require_movement
from d3lmpc_core.identification.saved_data import absent_from, no_recording
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, Mask, stack
from d3lmpc_core.problem.cost_roots import CostRoots, cost_roots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.local_model import Identifier
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.solvers.contract import Exchange, Preparation, Solver
from d3lmpc_core.solvers.registry import SOLVERS

# The stages of the protocol, as far as others look at them.
RECORDINGS, RESPONSES, ROWS = 1, 2, 3


class GroupModel(NamedTuple):
    """All that a group has learned."""

    solver: Solver
    # The operating point of the members' readings and inputs, and the readings' means.
    centre: tuple[Floats, Floats]
    means: Floats
    # The members that estimate their load.
    follows_load: Mask
    # Empty for a baseline that is given the model.
    one_step: Mapping[str, OneStepModel]
    # Only where models may change: what the members learned from, and see `Rounds`.
    datasets: Mapping[str, Dataset]
    versions: Mapping[str, float] | None = None


def learn(
    group: Group,
    recorded: Callable[[], Mapping[str, Recording] | None],
    store: ModelStore,
) -> Preparation[GroupModel]:
    """Share the weights, then the recordings, and then whatever the solver needs.

    The weights come before the recording, to show that the neighbours are there. So the members'
    own data are asked of `recorded` only after that.
    """
    settings, roots = group.settings, cost_roots(group.objectives)
    heard = yield Exchange({name: own._asdict() for name, own in roots.items()}, wide=True)
    costs = {name: CostRoots(**payload) for name, payload in heard.items()}
    yield None

    given = recorded()
    assert given is not None
    own = {name: _checked(group, name, given[name]) for name in group.members}
    heard = yield Exchange({name: _as_payload(own[name]) for name in group.members}, wide=True)
    first = {name: _as_recording(payload) for name, payload in heard.items()}

    models = yield from store.update(Identifier(group, first, costs))
    columns = {name: model.columns for name, model in models.items()}
    solver = yield from SOLVERS[settings.solver](group, first, costs, columns)
    one_step = {}
    for name in models:
        one_step[name] = models[name].one_step
        yield None

    measured, inputs = zip(*(r.centre(settings) for r in own.values()), strict=True)
    means = stack(r.measured_moments.centre(any_mean=True) for r in own.values())
    datasets = {name: model.dataset for name, model in models.items() if settings.adaptive}
    centre, follows = (stack(measured), stack(inputs)), [c.follows_load for c in columns.values()]
    return GroupModel(solver, centre, means, np.array(follows), one_step, datasets)


def _checked(group: Group, name: str, recording: Recording) -> Recording:
    if absent_from({name: recording}, group.settings.optional):
        return no_recording(group.network.sizes[name])
    own = unwrapped(recording, group.policies[name].angles)
    own = own.as_acting(group.settings.dead_time(name))
    require_movement(group.network, name, own)
    return own


def _as_payload(recording: Recording) -> Payload:
    steps = (recording.steps % EXACT_STEPS).astype(np.float64)
    return {"steps": steps, "measured": recording.measured, "inputs": recording.inputs}


def _as_recording(payload: Payload) -> Recording:
    return Recording(payload["steps"].astype(np.int64), payload["measured"], payload["inputs"])
