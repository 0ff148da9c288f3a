"""Which registers of a device hold one subsystem's signals, and what else is written there."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from d3lmpc_core.errors import InputError
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.modbus import sunspec
from d3lmpc_node.hardware.modbus.controls import CONTROLS, TRIGGERS, Control
from d3lmpc_node.hardware.modbus.registers import Place, Register, Words, blocks

# The timer of a named input, where the scenario gives none.
_TIMER_PERIODS, _TIMER_LEAST_SECONDS = 5, 2.0
# How often a constant is repeated where no timer says.
_CONSTANT_SECONDS = 10.0
_REGISTER_KEYS = {field.name for field in fields(Register)}
Chains = Mapping[int, Sequence[sunspec.Model]]


@dataclass(frozen=True, eq=False)
class Setting:
    """A timer or a constant. At most `every` seconds pass between its writes."""

    register: Register
    value: float = 0.0
    every: float = math.inf
    is_timer: bool = False
    read_back: bool = False
    # Left out on a device that does not implement it.
    optional: bool = False
    # The input whose safe value it holds, in place of `value`.
    safe_of: int | None = None
    # Its value is some bits of a register, whose others are the device's owner's.
    is_bits: bool = False

    def is_met(self, objective: Objective, words: Words) -> bool:
        return self.register.own_words(words) == self.encode(objective, words)[0]

    def encode(self, objective: Objective, words: Words) -> tuple[list[int], float, bool]:
        if self.is_bits:
            return self.register.encode(int(self.register.decode(words)) | int(self.value), words)
        if (k := self.safe_of) is not None:
            safe, low, high = objective.u_safe[k], objective.u_min[k], objective.u_max[k]
            return self.register.encode(float(safe), words, low, high)
        # A time is rounded up, since to many devices zero means never.
        return self.register.encode(self.value, words, self.value if self.is_timer else -math.inf)


@dataclass
class Interlock:
    """What must read back before a control's enable flag is set."""

    inputs: list[int] = field(default_factory=list)
    modes: list[Setting] = field(default_factory=list)
    # The flag that would enable the control again when its timer runs out.
    reversion: Setting | None = None


class RegisterMap:
    """`guards` are written before the inputs, and `constants` after them. The last of those are
    the enable flags, each with its entry in `interlocks`.

    `chains` are the SunSpec models of each unit. Without them, each model is put at a made-up
    address, which serves to check a scenario.
    """

    def __init__(self, wiring: Mapping[str, Any], period: float, chains: Chains | None) -> None:
        self._chains = chains
        self._models: set[tuple[int, sunspec.Model]] = set()
        self.states = [self._register(given) for given in wiring["states"]]
        self.inputs = [self._bounded(self._written(given), given) for given in wiring["inputs"]]
        self.guards: list[Setting] = []
        self.constants: list[Setting] = []
        self.controls = [control_of(given["point"]) for given in wiring["inputs"]]

        self._fallback = fallback = wiring["fallback"] or {}
        self._seconds = fallback.get("seconds", max(_TIMER_PERIODS * period, _TIMER_LEAST_SECONDS))
        self._timer_is_placed = bool(fallback.get("point")) or fallback.get("address") is not None
        if self._timer_is_placed:
            self.guards.append(self._timer(self._written(fallback), optional=False))
        elif fallback and not any(self.controls):
            raise InputError(
                "modbus.fallback needs an address or a point, "
                "since no input is a SunSpec control with a timer of its own"
            )
        usual = self._seconds / 2 if fallback else _CONSTANT_SECONDS
        for given in wiring["constants"]:
            register = self._written(given)
            every = self._every(register, given["every"], usual)
            self.constants.append(Setting(register, given["value"], every))
        self._given = {place for setting in self.settings for place in setting.register.places}
        for k, (given, control) in enumerate(zip(wiring["inputs"], self.controls, strict=True)):
            if control is not None:
                self._add_companions(k, given, control)
        self.interlocks: dict[Setting, Interlock] = {}
        # The time windows and ramp times of the controls.
        self.delays: list[Register] = []
        self._interlocked: list[Register] = []
        for k, register in enumerate(self.inputs):
            self._add_interlock(k, register)
        self.constants.sort(key=lambda setting: setting in self.interlocks)

    @property
    def settings(self) -> list[Setting]:
        return self.guards + self.constants

    @property
    def written(self) -> list[Register]:
        return self.inputs + [setting.register for setting in self.settings]

    @property
    def headers(self) -> dict[Place, int]:
        """Where the ID of each model in use must stand. New firmware may move them."""
        return {Place(unit, "holding", model.start): model.number for unit, model in self._models}

    @property
    def written_headers(self) -> list[Place]:
        return [
            Place(unit, "holding", model.start)
            for unit, model in self._models
            if any(r.unit == unit and model.start <= r.address <= model.end for r in self.written)
        ]

    def blocks(self) -> list[list[Place]]:
        """What is read each period. What is written comes along if it is a SunSpec point."""
        named = [register for register in self.written if self.is_watched(register)]
        return blocks(
            [register.places for register in self.states + named]
            + [register.factor_places for register in self.states + self.written]
            + [[place] for place in self.headers],
            [
                [Place(unit, "holding", model.start), Place(unit, "holding", model.end)]
                for unit, model in self._models
            ],
        )

    def is_watched(self, register: Register) -> bool:
        """Whether a register that is written is also read each period."""
        return register.point is not None or register in self._interlocked

    def drop_unimplemented(self, words: Words) -> list[Setting]:
        lacking = [s for s in self.settings if s.optional and not s.register.is_implemented(words)]
        for own in (self.guards, self.constants, *(i.modes for i in self.interlocks.values())):
            own[:] = [setting for setting in own if setting not in lacking]
        for interlock in self.interlocks.values():
            if interlock.reversion in lacking:
                interlock.reversion = None
        return lacking

    def _name(self, register: Register) -> str | None:
        """Its SunSpec point, even if it was given by its address."""
        if register.point is not None or self._chains is None:
            return register.point
        found = sunspec.point_at(self._chains.get(register.unit, ()), register.address)
        return found and found[0].name

    def _bounded(self, register: Register, given: Mapping[str, Any]) -> Register:
        """By address and with no scale factor, a value has no known relation to the point's."""
        control = control_of(self._name(register))
        if control is None or control.bounds is None or register.scale_factor is None:
            return register
        low, high = sorted(bound * given["scale"] + given["offset"] for bound in control.bounds)
        return replace(register, bounds=(low, high))

    def _add_interlock(self, k: int, register: Register) -> None:
        name = self._name(register)
        if name is None or (control := control_of(name)) is None:
            return
        prefix = name.rpartition(".")[0]
        own = sunspec.find_point(name)
        # By address, it may be only the low half of its point.
        start = register.address + len(register.places) - own.size - own.offset

        def beside(path: str) -> Register:
            return sunspec.find_point(f"{prefix}.{path}").register(start, register.unit)

        def setting_at(path: str) -> Setting | None:
            places = beside(path).places
            return next((s for s in self.settings if s.register.places == places), None)

        self.delays += [beside(path) for path in control.delays if setting_at(path) is None]
        if (flag := setting_at(control.enable[0])) is not None and flag.value:
            interlock = self.interlocks.setdefault(flag, Interlock())
            interlock.inputs.append(k)
            interlock.modes = list(filter(None, map(setting_at, control.mode)))
            interlock.reversion = control.reverts_to and setting_at(control.reverts_to[1])
            self._interlocked += [register, flag.register, *(m.register for m in interlock.modes)]

    def _register(self, given: Mapping[str, Any]) -> Register:
        if given["point"] is None:
            return Register(**{key: given[key] for key in _REGISTER_KEYS & given.keys()})
        point, unit = sunspec.find_point(given["point"]), given["unit"]
        register = point.register(self._start(unit, point), unit, given["scale"], given["offset"])
        marks = given["not_implemented"]
        return register if marks is None else replace(register, not_implemented=marks)

    def _written(self, given: Mapping[str, Any]) -> Register:
        if given["point"] is not None and not sunspec.find_point(given["point"]).writable:
            raise InputError(f"{given['point']} is no point that can be written by itself")
        return self._register(given)

    def _start(self, unit: int, point: sunspec.Point) -> int:
        if self._chains is None:
            return -(point.model << 32 | point.instance << 16)
        chain = self._chains[unit]
        if not chain:
            bases = ", ".join(map(str, sunspec.BASES))
            raise InputError(f"unit {unit} has no SunSpec mark at any of {bases}; check the unit")
        alike = [model for model in chain if model.number == point.model]
        if len(alike) < point.instance:
            present = ", ".join(str(model.number) for model in chain)
            raise InputError(f"unit {unit} has no {point.name}; its models are {present}")
        model = alike[point.instance - 1]
        if model.start + max(point.offset + point.size - 1, point.factor_offset or 0) > model.end:
            raise InputError(f"model {point.model} of unit {unit} ends before {point.name}")
        self._models.add((unit, model))
        return model.start

    def _timer(self, register: Register, optional: bool) -> Setting:
        # On some devices it is the write itself that restarts the timer.
        every = self._every(register, self._fallback.get("every"), self._seconds / 2)
        read_back = self._fallback.get("read_back", True)
        return Setting(register, self._seconds, every, True, read_back, optional)

    def _every(self, register: Register, given: float | None, usual: float) -> float:
        if given is not None:
            return given
        name = self._name(register)
        if name and "{}.{}".format(*_model_and_path(name)) in TRIGGERS:
            return 0.0
        # A point with a name is read each period, and written when it has changed.
        return math.inf if register.point else usual

    def _add_companions(self, k: int, given: Mapping[str, Any], control: Control) -> None:
        prefix, unit = given["point"].rpartition(".")[0], given["unit"]

        def beside(path: str, scale: float = 1.0, offset: float = 0.0) -> Register:
            point = sunspec.find_point(f"{prefix}.{path}")
            return point.register(self._start(unit, point), unit, scale, offset)

        def symbol(path: str, name: str, optional: bool) -> Setting:
            register, value = beside(path), sunspec.find_point(f"{prefix}.{path}").symbols[name]
            every = self._every(register, None, math.inf)
            is_bits = sunspec.find_point(register.label).kind.startswith("bitfield")
            value = 1 << value if is_bits else value
            return Setting(register, value, every, optional=optional, is_bits=is_bits)

        if control.reverts_to is not None:
            value, flag = control.reverts_to
            reverted = beside(value, given["scale"], given["offset"])
            self._imply(self.guards, Setting(reverted, optional=True, safe_of=k))
            self._imply(self.guards, symbol(flag, "ENABLED", optional=True))
        demanded = bool(self._fallback) and not self._timer_is_placed
        self._imply(self.guards, self._timer(beside(control.timer), optional=not demanded))
        for path, name in control.mode.items():
            self._imply(self.constants, symbol(path, name, optional=True))
        self._imply(self.constants, symbol(*control.enable, optional=False))

    def _imply(self, own: list[Setting], setting: Setting) -> None:
        """What the scenario itself writes to a register wins. Two inputs may share a setting."""
        register = setting.register
        if self._given.intersection(register.places):
            return
        twin = next((other for other in own if other.register == register), None)
        if twin is None:
            own.append(setting)
        elif setting.is_bits:
            own[own.index(twin)] = replace(twin, value=int(twin.value) | int(setting.value))
        elif twin.value != setting.value:
            raise InputError(f"two inputs need different values of {register.label}; choose one")


def control_of(point: str | None) -> Control | None:
    return None if point is None else CONTROLS.get(_model_and_path(point))


def named_units(wiring: Mapping[str, Any]) -> set[int]:
    """The units on which the wiring names SunSpec points."""
    given = [*wiring["states"], *wiring["inputs"], *wiring["constants"], wiring["fallback"]]
    return {own["unit"] for own in given if own and own["point"]}


def _model_and_path(point: str) -> tuple[int, str]:
    return int(point.partition(".")[0]), point.rpartition(".")[2]
