"""Refuses what a register cannot hold, before anything is written to it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.modbus import sunspec
from d3lmpc_node.hardware.modbus.register_map import Chains, RegisterMap
from d3lmpc_node.hardware.modbus.registers import DeviceError, Register, Words

_CURE = "correct the value, or the register's type, scale or offset"


def check_values(name: str, own: RegisterMap, objective: Objective, words: Words | None) -> None:
    """Without the device's `words`, a register with a scale factor is checked for its sign only."""
    for register, what, value in _values(own, objective):
        # An input with no limit saturates its register, with a warning.
        if math.isinf(value):
            continue
        if not register.is_within_bounds(value):
            fits, holds = False, "takes {:g} to {:g}".format(*register.bounds)
        elif words is None and register.scale_factor is not None:
            fits = (
                not register.type.startswith("u") or (value - register.offset) / register.scale >= 0
            )
            holds = "has no sign"
        else:
            fits = register.encode(value, words or {})[2]
            holds = "holds {:g} to {:g}".format(*register.span(words or {}))
        if not fits:
            raise InputError(
                f"{what} of {name}, {value:g}, does not fit the {register.type} at "
                f"{register.label}, which {holds}; {_CURE}"
            )
    for k, register in enumerate(own.inputs):
        if words is not None or register.scale_factor is None:
            low, high, step = objective.u_min[k], objective.u_max[k], register.gain(words or {})
            written = register.encode(float(objective.u_safe[k]), words or {}, low, high)[1]
            whole = not register.type.startswith("float")
            if whole and not low - 1e-6 * abs(step) <= written <= high + 1e-6 * abs(step):
                raise InputError(
                    f"{register.label} counts in steps of {abs(step):g}, and holds no value "
                    f"within the limits of {name}; {_CURE}"
                )


def check_implemented(name: str, own: RegisterMap, chains: Chains, words: Words) -> None:
    """A register that is no SunSpec point may read so merely for now, or because it is unset."""
    needed = own.states + own.inputs + [setting.register for setting in own.constants]
    for register in needed:
        true = published(register, chains.get(register.unit, ()))
        is_point = register.point or (true is not None and agrees(register, true))
        was_read = all(place in words for place in register.places)
        if is_point and was_read and not register.is_implemented(words):
            cure = "choose another point"
            if register not in own.states:
                cure += ", or give it with not_implemented: [] if it reads so until it is written"
            raise InputError(f'{register.label} of {name} reads "not implemented"; {cure}')
    for register in own.states + own.written:
        if all(place in words for place in register.factor_places):
            try:
                register.gain(words)
            except DeviceError as error:
                raise InputError(f"{name} cannot use {register.label}: {error}") from None


def published(register: Register, chain: Sequence[sunspec.Model]) -> Register | None:
    """What SunSpec has at a register that was given by its address."""
    if register.point is not None or register.table != "holding":
        return None
    found = sunspec.point_at(chain, register.address)
    return found and found[0].register(found[1].start, register.unit)


def check_meaning(
    name: str, own: RegisterMap, objective: Objective, given: Register, true: Register, words: Words
) -> None:
    """Refuse a register that was copied so wrongly that the device would take another number.

    Reading back cannot show this: half of a timer reads as it was written.
    """
    whose = f"{given.label} belongs to {true.label}, the {true.type} at {true.address}"
    cure = f"write `point: {true.label}` in place of the address"
    if not set(given.places) <= set(true.places):
        raise InputError(f"{whose}, and the {given.type} of {name} would overrun it; {cure}")
    if given.scale_factor not in (None, true.scale_factor):
        # As when all addresses were copied from a manual that counts from 1.
        raise InputError(f"{whose}, whose scale factor is not at {given.scale_factor}; {cure}")
    for register, what, value in _values(own, objective):
        if register is given:
            sent = register.encode(value, words)[0]
            after = {**words, **dict(zip(register.places, sent, strict=True))}
            meant, taken = register.raw(sent), true.raw(true.own_words(after))
            if meant != taken:
                raise InputError(
                    f"{whose}. For {what} of {name}, {value:g}, the device would take "
                    f"{taken:.10g} in place of {meant:.10g}; {cure}"
                )


def agrees(given: Register, true: Register) -> bool:
    """Whether a register that was given by its address is laid out as SunSpec has it."""
    order = "big" if len(given.places) == 1 else given.word_order
    plain = replace(true, address=given.address, type=given.type, word_order=order)
    return plain == true and given.scale_factor in (None, true.scale_factor)


def _values(own: RegisterMap, objective: Objective) -> Iterator[tuple[Register, str, float]]:
    for k, register in enumerate(own.inputs):
        for key in ("u_safe", "u_min", "u_max"):
            yield register, f"limits.{key}", float(getattr(objective, key)[k])
    for setting in own.settings:
        if setting.safe_of is None:
            what = "modbus.fallback.seconds" if setting.is_timer else "a constant"
            yield setting.register, what, setting.value
