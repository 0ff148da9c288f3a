"""Brings values whose units differ by an SI prefix to one unit."""

from collections.abc import Collection

from d3lmpc_core.numerics.arrays import Floats

_POWERS = {"n": -9, "u": -6, "µ": -6, "μ": -6, "m": -3, "": 0, "k": 3, "M": 6, "G": 9}


def exponent(unit: str, target: str) -> int | None:
    """The power of ten by which `unit` is larger than `target`, or None if they are not alike."""
    for prefix, power in _POWERS.items():
        if unit.startswith(prefix) and (base := unit.removeprefix(prefix)):
            other = target.removesuffix(base)
            # A prefix is squared along with its unit, as in km².
            is_linear = not any(c.isdigit() for c in base.partition("/")[0])
            if other != target and other in _POWERS and (is_linear or other == prefix):
                return power - _POWERS[other]
    return None


def common_unit(units: Collection[str]) -> str:
    """The one without a prefix, or else the smallest."""
    first = min(units, key=lambda unit: (len(unit), unit))
    if all(unit.endswith(first) for unit in units):
        return first
    return min(sorted(units), key=lambda unit: exponent(unit, first) or 0)


def scaled(values: Floats, power: int) -> Floats:
    return values * 10.0**power if power >= 0 else values / 10.0**-power
