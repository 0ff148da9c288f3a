"""Finds inputs that no longer act as they did in the data. native/actuators.c has the test."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse

from d3lmpc_core import _native
from d3lmpc_core.estimation.regressors import RegressorBuffer
from d3lmpc_core.identification.one_step import OneStepModel
from d3lmpc_core.numerics.arrays import Floats, Layout, Mask, stack
from d3lmpc_core.problem.group import Group

_REVERSED = -0.2
# Even an exact model is not trusted to below this share of the log's changes in a step.
_RESOLUTION = 0.02


class _Suspect(NamedTuple):
    """One input of a member, or all of its inputs together."""

    name: str
    inputs: list[int]


class ActuatorMonitor:
    """`found` has an entry for each member, and holds until its inputs are seen to fit again."""

    def __init__(
        self,
        group: Group,
        models: Mapping[str, OneStepModel],
        buffer: RegressorBuffer,
        resolution: Floats,
    ) -> None:
        """`resolution` is kept at the quantum that each sensor has shown, or at zero."""
        self._suspects = _suspects(group)
        self.found: Mask = np.zeros(len(group.members), dtype=np.bool_)
        # The members whose inputs were found to act the wrong way round.
        self.reversed: Mask = self.found.copy()
        if not self._suspects:
            return
        names = [suspect.name for suspect in self._suspects]
        self._member = np.array([group.index[name] for name in names])
        states = [group.of_measured.indices(i)[: group.network.sizes[i].states] for i in names]
        signals = np.concatenate(states)
        # In these units, noise adds about 1 for each state to a squared change.
        unit = stack(
            np.hypot(np.sqrt(2) * models[name].error, _RESOLUTION * models[name].change)
            for name in group.members
        )
        unit = np.maximum(unit[signals], np.finfo(np.float64).tiny)
        effects = scipy.sparse.csr_array(
            scipy.sparse.vstack([buffer.effect_of(*suspect) for suspect in self._suspects])
        )
        mean_inputs = stack(models[name].mean_input for name in group.members)
        self._begun = np.zeros(len(group.members), dtype=np.bool_)
        self._was_valid = np.ones(len(group.members), dtype=np.bool_)
        self._in_favour, self._lag = np.zeros((2, len(names)), dtype=np.int64)
        self._blamed, self._accused = np.zeros((2, len(names)), dtype=np.bool_)
        self._gain = np.zeros(len(names))
        self._kernel = _native.ActuatorMonitor(
            buffer=buffer.kernel,
            states=Layout({str(k): len(own) for k, own in enumerate(states)}),
            member=self._member,
            signals=signals,
            effects=effects,
            # Before the first step, the plant is taken to have had the data's load and mean input.
            effect=effects @ buffer.rows_with(mean_inputs) / unit,
            unit=unit,
            resolution=resolution,
            found=self.found,
            begun=self._begun,
            was_valid=self._was_valid,
            in_favour=self._in_favour,
            lag=self._lag,
            blamed=self._blamed,
            accused=self._accused,
            gain=self._gain,
        )

    def take_over(self, earlier: "ActuatorMonitor", renewed: Mask) -> None:
        """Go on in the middle of a run. Findings hold, except for the members `renewed`."""
        for member in np.flatnonzero(earlier.found & ~renewed):
            self.blame(int(member))
        self.reversed = earlier.reversed & self.found
        if self._suspects:
            # The load and the inputs are not those of the data, as they are taken to be at first.
            self._begun[:], self._was_valid[:] = True, False

    def blame(self, member: int) -> None:
        """Hold a finding that was made elsewhere, until this member is seen to fit."""
        self.found[member] = True
        if self._suspects:
            own = self._member == member
            self._blamed |= own
            self._in_favour[own] = 0

    def reset(self, member: int) -> None:
        self.found[member] = False
        if self._suspects:
            self._kernel.reset(member)

    def observe(self) -> dict[str, str]:
        """Judge the step before the newest. Returns what is wrong at each newly found member."""
        if not (self._suspects and self._kernel.observe()):
            return {}
        causes = {}
        for k in np.flatnonzero(self._accused):
            suspect, member = self._suspects[k], self._member[k]
            if not self.found[member]:
                causes[suspect.name] = _cause(suspect, self._gain[k], self._lag[k])
                self.reversed[member] = self._gain[k] < _REVERSED
            self._blamed[k] = self.found[member] = True
        return causes


def _suspects(group: Group) -> list[_Suspect]:
    suspects = []
    for name in group.members:
        inputs = list(range(group.network.sizes[name].inputs))
        if group.policies[name].on_mismatch:
            suspects += [_Suspect(name, [k]) for k in inputs]
            if len(inputs) > 1:
                suspects.append(_Suspect(name, inputs))
    return suspects


def _cause(suspect: _Suspect, gain: float, lag: int) -> str:
    what = " with ".join(f"{suspect.name}.u{k}" for k in suspect.inputs)
    if lag:
        return (
            f"{what} acts about {lag} step{'s' * int(lag > 1)} later than in the data; look for "
            "a delay on the way to the actuator or from the sensor, or record again with it"
        )
    if gain < _REVERSED:
        cure = "is its actuator or a sensor reversed?"
    elif gain < 1:
        cure = "is its actuator weak, off or at a limit of its own, or is there a new delay?"
    else:
        cure = "has its actuator's gain, a sensor's scale or the plant changed?"
    return f"{what} has {round(gain, 1) + 0.0:g} times the effect that it had in the data; {cure}"
