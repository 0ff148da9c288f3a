"""How, and for how long, a plant is excited to record it."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError, RunError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.user_values import as_gain, as_vector


@dataclass(frozen=True, eq=False)
class Excitation:
    """u = u_safe - feedback (x - setpoint) + uniform noise within ±dither, while x stays
    between `abort_min` and `abort_max`."""

    dither: Floats
    feedback: Floats
    abort_min: Floats
    abort_max: Floats

    @classmethod
    def of(cls, name: str, size: Size, **given: Any) -> "Excitation":
        """Check and expand numbers and lists. None stands for the default."""
        values = {key: value for key, value in given.items() if value is not None}
        feedback = as_gain(values.get("feedback"), size.inputs, size.states, f"feedback of {name}")
        dither = as_vector(values.get("dither", 1.0), size.inputs, f"dither of {name}")
        if (dither <= 0).any():
            raise InputError(f"dither of {name} must be positive")
        low, high = (
            as_vector(values.get(key, bound), size.states, f"{key} of {name}", bound)
            for key, bound in (("abort_min", -np.inf), ("abort_max", np.inf))
        )
        if (low >= high).any():
            raise InputError(f"abort_min of {name} must be below abort_max")
        return cls(dither, feedback, low, high)

    def breach(self, name: str, x: Floats) -> str:
        """Which state in the subsystem's measurement is outside its abort limits, if any."""
        states = x[: len(self.abort_min)]
        if not (outside := (states < self.abort_min) | (states > self.abort_max)).any():
            return ""
        k = np.argmax(outside)
        return (
            f"{name}.x{k} reached {x[k]:g}, outside its abort limits "
            f"[{self.abort_min[k]:g}, {self.abort_max[k]:g}]; lower the dither, or add feedback"
        )

    def check(self, name: str, x: Floats) -> None:
        """Stop the run at a `breach`."""
        if breach := self.breach(name, x):
            raise RunError(f"recording stopped: {breach}")

    def as_lists(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}


def dithered(centre: Floats, dither: Floats, low: Floats, high: Floats, draws: Floats) -> Floats:
    """`draws` lie between 0 and 1. Drawing within the limits excites more than clipping to them."""
    centre = centre.clip(low, high)
    low, high = np.maximum(centre - dither, low), np.minimum(centre + dither, high)
    return np.asarray(low + (high - low) * draws)


@dataclass(frozen=True)
class RecordingPlan:
    """How long to record. A simulated plant takes `steps` step numbers from zero, in lock-step
    whatever the clock. Any other takes so many from the first that comes in."""

    steps: int
    seed: int
    simulated: bool
