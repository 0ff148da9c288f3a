"""Turns the numbers, lists and matrices that users give into arrays of a known shape."""

from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats


def as_numbers(value: Any, what: str) -> Floats:
    """A masked entry becomes NaN."""
    try:
        return np.array(_unmasked(value), dtype=np.float64)
    except (TypeError, ValueError, OverflowError, RecursionError):
        raise InputError(f"{what} must hold numbers only, in rows of equal length") from None


def _unmasked(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [own if type(own) is float else _unmasked(own) for own in value]
    # NumPy would only warn, and drop the imaginary part.
    if getattr(getattr(value, "dtype", None), "kind", "") == "c":
        raise TypeError
    return np.ma.filled(value.astype(np.float64), np.nan) if np.ma.isMaskedArray(value) else value


def as_vector(value: Any, length: int, what: str, default: float = 0.0) -> Floats:
    """One entry per signal. Only a `default` that is infinite admits that same infinity."""
    vector = as_numbers(value, what)
    if vector.ndim and length and vector.shape != (length,):
        raise InputError(f"{what} must be a number or a list of {length}, not {vector.tolist()}")
    if not (np.isfinite(vector) | (vector == default)).all():
        raise InputError(f"{what} must be finite, not {vector.tolist()}")
    return np.broadcast_to(vector, length).copy() if length else np.zeros(0)


def as_weight(value: Any, size: int, what: str, definite: bool) -> Floats:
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


def as_polytope(value: Any, size: int, what: str) -> Floats:
    faces = as_numbers(value, what)
    if not faces.size or not size:
        return np.zeros((0, size + 1))
    if faces.ndim != 2 or faces.shape[1] != size + 1 or not np.isfinite(faces).all():
        raise InputError(f"each row of {what} must be {size} finite coefficients and a bound")
    if not faces[:, :-1].any(axis=1).all():
        raise InputError(f"{what} has a face whose coefficients are all zero")
    return faces


def as_reference(value: Any, size: int, what: str) -> Floats:
    """A row [step, set-point] for each change of the set-point."""
    rows = as_numbers(value, what)
    if not rows.size:
        return np.zeros((0, 1 + size))
    fits = rows.ndim == 2 and rows.shape[1] == 1 + size and np.isfinite(rows).all()
    if not fits or (np.diff(rows[:, 0]) < 0).any():
        raise InputError(f"each row of {what} must be a rising step and {size} finite numbers")
    return rows


def as_gain(value: Any, inputs: int, states: int, what: str) -> Floats:
    """A matrix with a row per input. For one input a list will do, and None stands for zeros."""
    if value is None or not inputs:
        return np.zeros((inputs, states))
    gain = np.atleast_2d(as_numbers(value, what))
    if gain.shape != (inputs, states) or not np.isfinite(gain).all():
        raise InputError(f"{what} must be a finite {inputs} by {states} matrix")
    return gain
