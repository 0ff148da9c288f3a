"""The learning protocol: what neighbours tell each other before they control."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from d3lmpc_core.estimation.observer import DisturbanceObserver
from d3lmpc_core.estimation.validation import SensorValidator
from d3lmpc_core.identification.angles import unwrapped
from d3lmpc_core.identification.dataset import Dataset
from d3lmpc_core.identification.hankel import centre_of
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.identification.recording import Recording, require_movement
from d3lmpc_core.identification.saved_data import absent_from, no_recording
from d3lmpc_core.messages import Payload
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.cost_roots import CostRoots, cost_roots
from d3lmpc_core.problem.group import Group
from d3lmpc_core.runtime.learning.model_store import ModelStore
from d3lmpc_core.runtime.relearning.probes import EXACT_STEPS
from d3lmpc_core.solvers.contract import Exchange, Preparation, Solver
from d3lmpc_core.solvers.fast.generations import Standing
from d3lmpc_core.solvers.registry import Prepare

# The stages of the protocol, as far as others look at them.
RECORDINGS, RESPONSES, ROWS = 1, 2, 3


class GroupModel(NamedTuple):
    """All that a group has learned."""

    solver: Solver
    observer: DisturbanceObserver
    validator: SensorValidator | None = None
    # The means of the members' recorded readings, with angles unwrapped.
    means: Floats = np.zeros(0)
    # Only where responses may change: what the members learned from, and who is not up to date.
    datasets: Mapping[str, Dataset] = MappingProxyType({})
    standing: Standing = Standing()


def learning_protocol(
    group: Group,
    recorded: Callable[[], Mapping[str, Recording] | None],
    prepare: Prepare | ModelStore,
) -> Preparation[GroupModel]:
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
    own = {name: _checked(group, name, given[name]) for name in group.members}
    heard = yield Exchange({name: _as_payload(own[name]) for name in group.members}, wide=True)
    recordings = {name: _as_recording(payload) for name, payload in heard.items()}

    # A controller that neither judges its readings nor remembers them has no use for a sentry.
    judges = any(policies.on_mismatch for policies in group.policies.values())
    models, datasets, standing = dict[str, OneStepModel](), dict[str, Dataset](), Standing()
    if isinstance(prepare, ModelStore):
        solver, known, standing = yield from prepare.prepare(recordings, costs)
        for name, knowledge in known.items():
            models[name], datasets[name] = knowledge.model, knowledge.dataset
    else:
        solver = yield from prepare(group, recordings, costs)
        for name in group.members if judges or settings.offset_free or settings.history else ():
            models[name] = OneStepModel.fit(network, name, recordings, settings.history)
            yield None

    measured = stack(_centre(r.measured) for r in own.values())
    inputs = stack(_centre(r.inputs, settings.offset_free) for r in own.values())
    return GroupModel(
        solver=solver,
        observer=DisturbanceObserver(group, measured, inputs, solver.operating_drift()),
        validator=SensorValidator(group, models) if models else None,
        means=stack(_centre(r.measured, any_mean=True) for r in own.values()),
        datasets=datasets,
        standing=standing,
    )


def _checked(group: Group, name: str, recording: Recording) -> Recording:
    if absent_from({name: recording}, group.settings.optional):
        return no_recording(group.network.sizes[name])
    own = unwrapped(recording, group.policies[name].angles)
    require_movement(group.network.input_signals(name), own.inputs)
    require_movement(group.network.measured_signals(name), own.measured)
    return own


def _centre(values: Floats, any_mean: bool = False) -> Floats:
    return centre_of(values, any_mean) if len(values) else np.zeros(values.shape[1])


def _as_payload(recording: Recording) -> Payload:
    steps = (recording.steps % EXACT_STEPS).astype(np.float64)
    return {"steps": steps, "measured": recording.measured, "inputs": recording.inputs}


def _as_recording(payload: Payload) -> Recording:
    return Recording(payload["steps"].astype(np.int64), payload["measured"], payload["inputs"])
