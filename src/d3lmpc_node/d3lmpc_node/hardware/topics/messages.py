"""Finds message types by name, and writes numbers into their fields."""

import importlib
import math
import re
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.fields import Field

_ELEMENT = re.compile(r"(?:sequence<)?([\w/]+)")
_NUMBER = re.compile(r"double|float|u?int(8|16|32|64)")
# No command array is this long.
_MOST_ENTRIES = 10_000


def message_type(name: str, topic: str) -> Any:
    """`name` is as in nav_msgs/msg/Odometry or nav_msgs/Odometry."""
    parts = name.split("/")
    try:
        return getattr(importlib.import_module(f"{parts[0]}.msg"), parts[-1])
    except (ImportError, AttributeError, ValueError, TypeError):
        raise InputError(
            f"{topic} is of the type {name}, which is not installed here; install {parts[0]}, or "
            "source its workspace"
        ) from None


def no_such_number(field: Field, kind: Any) -> InputError:
    """Names the fields at the last level that exists."""
    holder = kind()
    for name, index in field.parts:
        inner = getattr(holder, name, None)
        if index or not hasattr(inner, "get_fields_and_field_types"):
            break
        holder = inner
    known = ", ".join(holder.get_fields_and_field_types())
    return InputError(
        f"{field} is not a number of {kind.__name__}; its {type(holder).__name__} has {known}"
    )


def write(message: Any, field: Field, value: float, low: float, high: float) -> float:
    """Returns the value as the field holds it. Arrays grow as needed, filled with zeros.

    Raises:
        AttributeError, LookupError, TypeError: No message of its type has such a number.
    """
    for number, (name, index) in enumerate(field.parts, 1):
        element = _ELEMENT.match(message.get_fields_and_field_types()[name])
        kind, is_last = element[1] if element else "", number == len(field.parts)
        if is_last:
            value = _as_held(value, kind, low, high)
        if not index:
            if is_last and not np.isscalar(getattr(message, name)):
                raise TypeError
            if is_last:
                setattr(message, name, value)
            message = getattr(message, name)
            continue
        entries, place = getattr(message, name), _place(message, index)
        while len(entries) <= place:
            entries.append(0 if is_last else message_type(kind, field.topic)())
        if is_last:
            entries[place] = value
        message = entries[place]
    return float(value)


def _place(holder: Any, index: str) -> int:
    """A word is looked up in the `name` field beside the array, and added there if it is new."""
    if index.isdecimal():
        if int(index) >= _MOST_ENTRIES:
            raise IndexError
        return int(index)
    if index not in holder.name:
        holder.name.append(index)
    return int(holder.name.index(index))


def _as_held(value: float, kind: str, low: float, high: float) -> Any:
    """The nearest value of this type, within the limits if the type has any there."""
    if not _NUMBER.fullmatch(kind):
        raise TypeError
    if kind == "double":
        return float(value)
    if kind == "float":
        largest = float(np.finfo(np.float32).max)
        single = np.float32(min(max(value, -largest), largest))
        inwards = -np.inf if float(single) > high else np.inf if float(single) < low else single
        return float(np.nextafter(single, np.float32(inwards)))
    whole, ends = round(value), np.iinfo(kind)
    whole = math.floor(high) if whole > high else math.ceil(low) if whole < low else whole
    return min(max(whole, int(ends.min)), int(ends.max))
