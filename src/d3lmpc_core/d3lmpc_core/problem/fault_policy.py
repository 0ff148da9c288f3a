"""What one subsystem's controller must know of its sensors and drives, beside cost and limits."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, Mask
from d3lmpc_core.problem.excitation import Excitation
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.user_values import as_gain, as_numbers


@dataclass(frozen=True, eq=False)
class FaultPolicy:
    """Build one with `FaultPolicy.of`."""

    # For each state, whether it wraps at ±π.
    angles: Mask
    # "warn", "fallback" or "relearn". With None, readings and mismatch are not judged.
    on_mismatch: str | None
    # The fallback is u_safe - feedback (x - setpoint).
    feedback: Floats
    # How it may be excited while it runs. With None it never is.
    probing: Excitation | None = None
    # The subsystems without which it falls back.
    needs: tuple[str, ...] = ()

    @property
    def relearns(self) -> bool:
        return self.on_mismatch == "relearn"

    @classmethod
    def of(
        cls,
        name: str,
        size: Size,
        angles: Any = None,
        on_mismatch: str | None = None,
        feedback: Any = None,
        dither: Any = None,
        abort_min: Any = None,
        abort_max: Any = None,
        needs: Iterable[str] = (),
    ) -> "FaultPolicy":
        """`angles` lists states, counted from 0."""
        places = as_numbers([] if angles is None else angles, f"angles of {name}")
        if places.ndim != 1 or not np.isin(places, np.arange(size.states)).all():
            raise InputError(
                f"angles of {name} must list states from 0 to {size.states - 1}, not {angles}"
            )
        if on_mismatch is not None and str(on_mismatch) not in ("warn", "fallback", "relearn"):
            raise InputError(
                f"on_mismatch of {name} must be relearn, warn or fallback, not {on_mismatch!r}"
            )
        probing = None
        if dither is not None or not size.inputs:
            bounds = {"abort_min": abort_min, "abort_max": abort_max}
            probing = Excitation.of(name, size, dither=dither, **bounds)
        gain = as_gain(feedback, size.inputs, size.states, f"feedback of {name}")
        return cls(
            np.isin(np.arange(size.states), places), on_mismatch, gain, probing, tuple(needs)
        )

    def as_lists(self) -> dict[str, Any]:
        """Keyword arguments with which `of` rebuilds these."""
        probing = self.probing.as_lists() if self.probing else {}
        return probing | {
            "angles": np.flatnonzero(self.angles).tolist(),
            "on_mismatch": self.on_mismatch,
            "needs": list(self.needs),
            "feedback": self.feedback.tolist(),
        }
