"""What one subsystem's controller must know of its sensors and drives, beside cost and limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.user_values import as_gain, as_numbers


@dataclass(frozen=True, eq=False)
class Precautions:
    """Build one with `Precautions.of`."""

    # For each state, whether it wraps at ±π.
    angles: Mask
    # "warn" or "fallback". With None, readings and mismatch are not judged.
    on_mismatch: str | None
    # The fallback is u_safe - feedback (x - setpoint).
    feedback: Floats

    @classmethod
    def of(
        cls,
        name: str,
        size: Size,
        angles: Any = None,
        on_mismatch: str | None = None,
        feedback: Any = None,
    ) -> "Precautions":
        """`angles` lists states, counted from 0."""
        places = as_numbers([] if angles is None else angles, f"angles of {name}")
        if places.ndim != 1 or not np.isin(places, np.arange(size.states)).all():
            raise InputError(
                f"angles of {name} must list states from 0 to {size.states - 1}, not {angles}"
            )
        if on_mismatch not in (None, "warn", "fallback"):
            raise InputError(f"on_mismatch of {name} must be warn or fallback, not {on_mismatch!r}")
        gain = as_gain(feedback, size.inputs, size.states, f"feedback of {name}")
        return cls(np.isin(np.arange(size.states), places), on_mismatch, gain)

    def as_lists(self) -> dict[str, Any]:
        """Keyword arguments with which `of` rebuilds these."""
        return {
            "angles": np.flatnonzero(self.angles).tolist(),
            "on_mismatch": self.on_mismatch,
            "feedback": self.feedback.tolist(),
        }
