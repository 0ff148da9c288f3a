"""Finds out from a recording, as it is made, whether a subsystem's inputs do anything."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import fdtrc

from d3lmpc_core.identification.arx import fit_arx
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.numerics.arrays import Floats

# The chance with which inputs that have no effect may pass one test.
_CHANCE = 1e-3
_LEAST_SPARE_SAMPLES = 10
_LARGEST = 1e100


class Effect:
    """Asks whether the inputs help to foretell the next states, beyond what earlier states do.

    The dither is independent of all that went before, so it helps only if it acts.
    """

    def __init__(self, name: str, reached: Sequence[str], history: int) -> None:
        """`reached` are the subsystem and those that it acts on."""
        self._name, self._reached, self._lags = name, reached, max(history, 1) + 1
        self._inputs: dict[int, Floats] = {}
        self._states: dict[str, dict[int, Floats]] = {other: {} for other in reached}
        self.is_proven = False

    def add(self, step: int, u: Floats | None, states: Mapping[str, Floats | None]) -> None:
        if self.is_proven:
            return
        for own, value in (
            (self._inputs, u),
            *((self._states[j], states[j]) for j in self._reached),
        ):
            if value is not None and (np.abs(value) < _LARGEST).all():
                own[step] = value

    def is_absent(self) -> bool:
        """True if there are samples enough to tell, and they show no effect."""
        if self.is_proven:
            return False
        chances = [chance for own in self._states.values() for chance in self._chances(own)]
        self.is_proven = bool(chances) and min(chances) * len(chances) < _CHANCE
        return bool(chances) and not self.is_proven

    def _chances(self, x: Mapping[int, Floats]) -> Iterator[float]:
        """For each state, the p-value of an F-test."""
        u, lags = self._inputs, range(1, self._lags + 1)
        # A feedback makes an input of the state before it, so states reach back a step further.
        further = range(1, self._lags + 2)
        steps = [k for k in x if all(k - n in u for n in lags) and all(k - n in x for n in further)]
        if not steps:
            return
        target = _standardized([x[k] for k in steps])
        past = _standardized([np.concatenate([x[k - n] for n in further]) for k in steps])
        inputs = _standardized([np.concatenate([u[k - n] for n in lags]) for k in steps])
        rows, added = np.arange(len(steps)), inputs.shape[1]
        spare = len(steps) - 1 - past.shape[1] - added
        if spare >= _LEAST_SPARE_SAMPLES and inputs.any():
            # The steps may have gaps, so these tables are lagged already.
            without, along = (
                fit_arx(target, rows, (given, [0])).errors.var(axis=0) + IDENTIFICATION.exact**2
                for given in (past, np.hstack([past, inputs]))
            )
            yield from fdtrc(added, spare, np.maximum(without / along - 1, 0) * spare / added)


def _standardized(rows: Sequence[Floats]) -> Floats:
    moved = np.array(rows) - rows[0]
    std = moved.std(axis=0)
    return np.asarray((moved - moved.mean(axis=0)) / np.where(std > 0, std, 1.0))
