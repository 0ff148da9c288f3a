"""Finds inputs that no longer act as they did in the data. native/actuators.c has the test."""

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from d3lmpc_core import _native
from d3lmpc_core.estimation.validation import WRAPPED_ANGLE, SensorValidator
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.messages import Finding
from d3lmpc_core.numerics.arrays import Floats, Layout, sparse_from_blocks, stack
from d3lmpc_core.problem.group import Group
from d3lmpc_core.supervision.settings import ACTUATORS


@cache
def _load_bases(steps: int = 12, frequencies: int = 64) -> Floats:
    """See native/periodic_load.h."""
    rates, ages = (np.arange(frequencies) + 0.5) * np.pi / frequencies, np.arange(steps)
    since = ages < ages[1:, None]
    jumps = np.vstack([since, since[steps // 2 :]])
    waving = np.vstack([np.ones_like(since), since[steps // 2 :]])
    waves = (wave(rates[:, None, None] * ages) * waving for wave in (np.cos, np.sin))
    loads = np.stack(np.broadcast_arrays(1.0, *waves, jumps), axis=3)
    return np.linalg.qr(loads)[0].swapaxes(2, 3).flatten()


class ActuatorMonitor:
    """`alarms` has an entry for each member, and holds until its inputs are seen to fit again."""

    def __init__(
        self, group: Group, models: Mapping[str, OneStepModel], validator: SensorValidator
    ) -> None:
        self._group, self._validator = group, validator
        # A fault is supposed of each input of a member, and of all its inputs together.
        self._hypotheses: list[tuple[str, list[int]]] = []
        for name in (name for name in group.members if group.policies[name].on_mismatch):
            inputs = list(range(group.network.sizes[name].inputs))
            self._hypotheses += [(name, [k]) for k in inputs] + [(name, inputs)] * (len(inputs) > 1)
        names = [name for name, _ in self._hypotheses]
        self._member = np.array([group.index[name] for name in names], dtype=np.int64)
        self._states = Layout({str(k): group.network.sizes[i].states for k, i in enumerate(names)})
        # `reversed` are those of the members whose inputs act the wrong way round.
        self.alarms, self.reversed = np.zeros((2, len(group.members)), dtype=np.bool_)
        self._latched, self._raised = np.zeros((2, len(names)), dtype=np.bool_)
        self._lag, self._raised_at = np.zeros((2, len(names)), dtype=np.int64)
        self._gain, self._step = np.zeros(len(names)), 0
        self._bind(models)

    def switch(self, models: Mapping[str, OneStepModel], data_ages: Mapping[str, int]) -> None:
        """Go on in the same state. `data_ages` has the steps since each new model's data began.

        A new model clears its member's alarm, unless the fault came too late to be in it.
        """
        state, old, weight = self._kernel.__getstate__(), self._effects, self._unit**-2.0
        self._bind(models)
        self._kernel.__setstate__(state)
        products, squares = (
            np.bincount(self._states.owner, old.multiply(own).sum(axis=1) * weight, len(self._gain))
            for own in (self._effects, old)
        )
        # The new model's effect over the old one's, and whether that is far from the fault's gain.
        learned = products / np.where(squares > 0, squares, 1.0)
        unexplained = np.abs(self._gain - learned) > np.abs(self._gain - 1) / 2
        unexplained &= self._latched & (self._lag == 0)
        for name, age in data_ages.items():
            member = self._group.index[name]
            self._kernel.rebase(member)
            late = (self._member == member) & (self._raised_at > self._step - age)
            if self.alarms[member] and not (late & unexplained).any():
                self.reset(member)

    def reset(self, member: int) -> None:
        self.alarms[member] = False
        self._kernel.reset(member)

    def observe(self, step: int, of_sensors: Sequence[Finding]) -> list[Finding]:
        """Judge the step before the newest, after the validator has found `of_sensors`."""
        self._step = step
        for found in of_sensors:
            if found.kind == WRAPPED_ANGLE:
                member = self._group.index[found.subsystem]
                self.alarms[member] = True
                self._latched |= self._member == member
        if not (self._hypotheses and self._kernel.observe()):
            return []
        findings = []
        for k in np.flatnonzero(self._raised):
            (name, inputs), member = self._hypotheses[k], self._member[k]
            if not self.alarms[member]:
                cause = _cause(name, inputs, self._gain[k], self._lag[k])
                findings.append(Finding(name, step, "mismatch", cause))
                self.reversed[member] = self._gain[k] < ACTUATORS.reversed_gain
            self._latched[k], self.alarms[member], self._raised_at[k] = True, True, step
        return findings

    def _bind(self, models: Mapping[str, OneStepModel]) -> None:
        group, buffer, blocks = self._group, self._validator.buffer, []
        signals = np.zeros(self._states.size, dtype=np.int64)
        for top, (name, inputs) in zip(self._states.starts, self._hypotheses, strict=True):
            size = group.network.sizes[name]
            signals[top : top + size.states] = group.of_measured.indices(name)[: size.states]
            for t, weights in enumerate(models[name].weights[name][:, : size.states]):
                left = buffer.column(t, 1, name)
                blocks += [(top, left + k, weights[:, [size.measured + k]]) for k in inputs]
        # Before the first step, the plant is taken to have had the data's load and mean input.
        first = buffer.rows_with(stack(models[name].mean_input for name in group.members))
        self._effects = sparse_from_blocks(blocks, (len(signals), len(first)))
        # In these units, noise adds about 1 for each state to a squared change.
        unit = stack(
            np.hypot(np.sqrt(2) * models[name].error, ACTUATORS.resolution * models[name].change)
            for name in group.members
        )
        self._unit = np.maximum(unit[signals], np.sqrt(np.finfo(np.float64).tiny))
        self._kernel = _native.ActuatorMonitor(
            buffer=buffer.kernel,
            settings=ACTUATORS,
            states=self._states,
            member=self._member,
            signals=signals,
            effects=self._effects,
            first_effect=self._effects @ first / self._unit,
            safe_effect=self._effects @ buffer.rows_with(group.stacked("u_safe")) / self._unit,
            bases=_load_bases(),
            unit=self._unit,
            resolution=self._validator.resolution,
            alarms=self.alarms,
            latched=self._latched,
            raised=self._raised,
            gain=self._gain,
            lag=self._lag,
        )


def _cause(name: str, inputs: list[int], gain: float, lag: int) -> str:
    what = " with ".join(f"{name}.u{k}" for k in inputs)
    if lag:
        return (
            f"{what} acts about {lag} step{'s' * int(lag > 1)} later than in the data; look for "
            "a delay on the way to the actuator or from the sensor, or record again with it"
        )
    if gain < ACTUATORS.reversed_gain:
        cure = "is its actuator or a sensor reversed?"
    elif gain < 1:
        cure = "is its actuator weak, off or at a limit of its own, or is there a new delay?"
    else:
        cure = "has its actuator's gain, a sensor's scale or the plant changed?"
    return f"{what} has {round(gain, 1) + 0.0:g} times the effect that it had in the data; {cure}"
