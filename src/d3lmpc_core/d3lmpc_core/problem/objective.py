"""One subsystem's cost and limits."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import linprog

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size


@dataclass(frozen=True, eq=False)
class Objective:
    """Minimise (x - setpoint)'Q(x - setpoint) + u'Ru within boxes, rates and polytopes.

    A polytope has a row [a, b] for each face a x <= b. Build one with `Objective.of`.
    """

    q: Floats
    r: Floats
    q_terminal: Floats
    setpoint: Floats
    x_min: Floats
    x_max: Floats
    u_min: Floats
    u_max: Floats
    du_max: Floats
    x_polytope: Floats
    u_polytope: Floats
    u_safe: Floats

    @classmethod
    def of(cls, name: str, size: Size, **given: Any) -> "Objective":
        """Check and expand numbers, lists and matrices. None stands for the default."""
        unknown = given.keys() - {field.name for field in fields(cls)}
        if unknown:
            raise InputError(f"{name}: unknown cost or limit {min(unknown)}")
        values = {key: value for key, value in given.items() if value is not None}
        n, m = size.states, size.inputs

        def vector(key: str, length: int, default: float) -> Floats:
            return as_vector(values.get(key, default), length, f"{key} of {name}", default)

        q = _weight(values.get("q", 1.0), n, f"q of {name}", definite=False)
        u_min, u_max = vector("u_min", m, -np.inf), vector("u_max", m, np.inf)
        objective = cls(
            q=q,
            r=_weight(values.get("r", 1.0), m, f"r of {name}", definite=True),
            q_terminal=_weight(values.get("q_terminal", q), n, f"q_terminal of {name}", False),
            setpoint=vector("setpoint", n, 0.0),
            x_min=vector("x_min", n, -np.inf),
            x_max=vector("x_max", n, np.inf),
            u_min=u_min,
            u_max=u_max,
            du_max=vector("du_max", m, np.inf),
            x_polytope=_polytope(values.get("x_polytope", []), n, f"x_polytope of {name}"),
            u_polytope=_polytope(values.get("u_polytope", []), m, f"u_polytope of {name}"),
            u_safe=vector("u_safe", m, 0.0)
            if "u_safe" in values
            else np.clip(np.zeros(m), u_min, u_max),
        )
        objective._check_limits(name)
        return objective

    def as_lists(self) -> dict[str, Any]:
        """Keyword arguments with which `of` rebuilds this objective."""
        return {field.name: getattr(self, field.name).tolist() for field in fields(self)}

    def _check_limits(self, name: str) -> None:
        for kind, low, high in (("x", self.x_min, self.x_max), ("u", self.u_min, self.u_max)):
            for k in np.flatnonzero(low > high):
                raise InputError(
                    f"{name}.{kind}{k}: {kind}_min ({low[k]:g}) is above {kind}_max ({high[k]:g})"
                )
        if (self.du_max <= 0).any():
            raise InputError(f"du_max of {name} must be positive")
        faces = self.u_polytope
        outside_box = (self.u_safe < self.u_min) | (self.u_safe > self.u_max)
        if outside_box.any() or (faces[:, :-1] @ self.u_safe > faces[:, -1]).any():
            raise InputError(
                f"the safe input of {name}, {self.u_safe.tolist()}, is outside its limits; "
                "set u_safe to an admissible input"
            )
        if len(faces := self.x_polytope):
            box = np.column_stack([self.x_min, self.x_max])
            if linprog(np.zeros(len(box)), faces[:, :-1], faces[:, -1], bounds=box).status == 2:
                raise InputError(f"no state of {name} meets both x_polytope and x_min, x_max")


def as_numbers(value: Any, what: str) -> Floats:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must hold numbers only, in rows of equal length") from None


def as_vector(value: Any, length: int, what: str, default: float = 0.0) -> Floats:
    """One entry per signal. Only a `default` that is infinite admits that same infinity."""
    vector = as_numbers(value, what)
    if vector.ndim and length and vector.shape != (length,):
        raise InputError(f"{what} must be a number or a list of {length}, not {vector.tolist()}")
    if not (np.isfinite(vector) | (vector == default)).all():
        raise InputError(f"{what} must be finite, not {vector.tolist()}")
    return np.broadcast_to(vector, length).copy() if length else np.zeros(0)


def _weight(value: Any, size: int, what: str, definite: bool) -> Floats:
    weight = as_numbers(value, what)
    if not size:
        return np.zeros((0, 0))
    if weight.ndim < 2:
        weight = np.diag(as_vector(weight, size, what))
    if weight.shape != (size, size) or not np.isfinite(weight).all():
        raise InputError(f"{what} must be a finite {size} by {size} matrix, not {weight.tolist()}")
    if not np.allclose(weight, weight.T, rtol=1e-9, atol=0):
        raise InputError(f"{what} must be symmetric")
    # Signals may differ in units by many orders, so judge the matrix with a unit diagonal.
    unit = np.sqrt(np.where(np.diag(weight) != 0, np.abs(np.diag(weight)), 1.0))
    smallest = np.linalg.eigvalsh(weight / np.outer(unit, unit))[0]
    if smallest < (1e-12 if definite else -1e-12):
        kind = "positive definite" if definite else "positive semidefinite"
        raise InputError(f"{what} must be {kind}, not {np.asarray(value).tolist()}")
    return weight


def _polytope(value: Any, size: int, what: str) -> Floats:
    faces = as_numbers(value, what)
    if not faces.size or not size:
        return np.zeros((0, size + 1))
    if faces.ndim != 2 or faces.shape[1] != size + 1 or not np.isfinite(faces).all():
        raise InputError(f"each row of {what} must be {size} finite coefficients and a bound")
    if not faces[:, :-1].any(axis=1).all():
        raise InputError(f"{what} has a face whose coefficients are all zero")
    return faces
