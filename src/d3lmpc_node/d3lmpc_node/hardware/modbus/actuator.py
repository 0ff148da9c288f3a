"""Writes one subsystem's inputs, and its timers and constants as often as they need it."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.devices import Disposition, Reading
from d3lmpc_node.hardware.modbus.register_map import Interlock, RegisterMap, Setting
from d3lmpc_node.hardware.modbus.registers import DeviceError, Register, UnsupportedError
from d3lmpc_node.hardware.modbus.sensor import Sensor

# A device may keep a value in coarser steps than its register has, such as whole per cent.
_COARSEST_STEP = 0.01
_DISABLED = [0]


class Actuator:
    """`refusal` is set once the device has shown that it cannot be driven as the scenario says."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self.refusal = ""
        self._written_at: dict[Setting, float] = {}
        # The settings that were written since the device was last read, with their objective.
        self._unconfirmed: dict[Setting, Objective] = {}
        # The flags that were cleared since a mode was lost.
        self._withheld: set[Setting] = set()
        self._map: RegisterMap | None = None
        self._connection, self._driven_at = 0, -math.inf

    def forget(self) -> None:
        """The device may have restarted, so it gets every setting anew."""
        self._written_at.clear()
        self._unconfirmed.clear()
        self._withheld.clear()

    def drive(
        self, own: RegisterMap, objective: Objective, x: Floats | None, wanted: Callable[[], Floats]
    ) -> Reading:
        """`x` is passed on only while the device obeys, so that no neighbour counts on it.

        `wanted` is looked up just before writing, so that a slow device gets no outdated input.
        """
        self._forget_after_an_outage(own)
        dropped = self._dropped()
        faults: list[str] = []
        # With its timer unarmed, a device would keep any other input if the bridge died.
        guards = [setting for setting in own.guards if setting not in self._withheld]
        in_force = [self._renew(s, objective, faults) and s not in dropped for s in guards]
        armed = all(in_force)
        u = (wanted() if armed else objective.u_safe).tolist()
        limits = zip(objective.u_min.tolist(), objective.u_max.tolist(), strict=True)
        applied = [
            self._put_input(register, value, low, high, faults)
            for register, value, (low, high) in zip(own.inputs, u, limits, strict=True)
        ]
        self._driven_at = time.monotonic()
        faults += [_not_kept(setting.register) for setting in dropped]
        # A constant may enable an input, which must not happen to one that was not written.
        enabled = None not in applied and self._enable(own, objective, applied, faults)
        if not enabled:
            self._disable_without_mode(own, objective, faults)
        if not enabled or any(setting in own.constants for setting in dropped):
            return Reading(None, None, faults[0])
        if not armed:
            return Reading(None, np.array(applied), faults[0], Disposition.SAFE)
        return Reading(
            x, np.array(applied), "".join(faults[:1]), Disposition.LIMITED if faults else None
        )

    def keep_up(self, own: RegisterMap, objective: Objective) -> None:
        """Repeat the settings that cannot wait another period. A fault shows at the next step."""
        for setting in own.settings:
            overdue_at = self._written_at.get(setting, math.inf) + setting.every
            if setting.every and time.monotonic() + self._sensor.period > overdue_at:
                self._set(setting, objective, [])

    def _forget_after_an_outage(self, own: RegisterMap) -> None:
        timer = min((s.value for s in own.guards if s.is_timer), default=math.inf)
        connection = self._sensor.line.link.connections
        ran_out = time.monotonic() > self._driven_at + timer
        if ran_out or connection != self._connection or own is not self._map:
            self.forget()
        self._connection, self._map = connection, own

    def _enable(
        self, own: RegisterMap, objective: Objective, applied: list[Any], faults: list[str]
    ) -> bool:
        """Write the constants. A flag over an old mode or value would enable that, and so would
        a new mode under a flag that is set."""
        words = self._sensor.words
        try:
            for flag, guarded in own.interlocks.items():
                if flag.is_met(objective, words) and not self._has_mode(guarded, objective):
                    self._confirm_values(own, guarded, objective, applied)
            for setting in own.constants:
                if (interlock := own.interlocks.get(setting)) is not None:
                    self._confirm_modes(interlock, objective)
                    if not (setting in self._written_at and setting.is_met(objective, words)):
                        self._confirm_values(own, interlock, objective, applied)
                    if (reversion := interlock.reversion) in self._withheld:
                        self._withheld.remove(reversion)
                        if not self._set(reversion, objective, faults):
                            return False
                if not self._renew(setting, objective, faults):
                    return False
        except DeviceError as error:
            faults.append(str(error))
            # Or `keep_up` would write them.
            for flag in own.interlocks:
                self._written_at.pop(flag, None)
            return False
        return True

    def _has_mode(self, interlock: Interlock, objective: Objective) -> bool:
        return all(mode.is_met(objective, self._sensor.words) for mode in interlock.modes)

    def _confirm_modes(self, interlock: Interlock, objective: Objective) -> None:
        for mode in interlock.modes:
            if not mode.is_met(objective, self._sensor.words):
                self._sensor.fetch(mode.register)
                if not mode.is_met(objective, self._sensor.words):
                    raise DeviceError(_not_kept(mode.register))

    def _confirm_values(
        self, own: RegisterMap, interlock: Interlock, objective: Objective, applied: list[float]
    ) -> None:
        for k in interlock.inputs:
            register, span = own.inputs[k], objective.u_max[k] - objective.u_min[k]
            self._sensor.fetch(register)
            scale = span if math.isfinite(span) else abs(applied[k])
            if abs(register.decode(self._sensor.words) - applied[k]) > _COARSEST_STEP * scale:
                raise DeviceError(_not_kept(register))

    def _disable_without_mode(
        self, own: RegisterMap, objective: Objective, faults: list[str]
    ) -> None:
        """In another mode, the device would follow a set-point that nobody has given it."""
        words = self._sensor.words
        for flag, interlock in own.interlocks.items():
            if self._has_mode(interlock, objective):
                continue
            for setting in filter(None, (flag, interlock.reversion)):
                is_set = self._written_at.pop(setting, None) is not None
                self._unconfirmed.pop(setting, None)
                if is_set or setting.register.own_words(words) != _DISABLED:
                    try:
                        self._write(setting.register, _DISABLED)
                    except DeviceError as error:
                        faults.append(str(error))
            if interlock.reversion is not None:
                self._withheld.add(interlock.reversion)

    def _dropped(self) -> list[Setting]:
        """The settings that read otherwise than they were just written."""
        sent, self._unconfirmed = self._unconfirmed, {}
        with suppress(DeviceError):
            return [s for s, objective in sent.items() if self._differs(s, objective)]
        return []

    def _differs(self, setting: Setting, objective: Objective) -> bool:
        """False for a setting that is not read each period, or that the device does not show."""
        register, words = setting.register, self._sensor.words
        shown = self._map and self._map.is_watched(register) and register.is_implemented(words)
        trusted = setting.read_back or not setting.is_timer
        return bool(shown and trusted and not setting.is_met(objective, words))

    def _renew(self, setting: Setting, objective: Objective, faults: list[str]) -> bool:
        """Write a setting if this step needs it, and say whether it is in force."""
        try:
            changed = self._differs(setting, objective)
        except DeviceError as error:
            faults.append(str(error))
            return False
        if setting in self._written_at and setting.every and not changed:
            return True
        return self._set(setting, objective, faults)

    def _set(self, setting: Setting, objective: Objective, faults: list[str]) -> bool:
        register, sensor = setting.register, self._sensor
        first = self._written_at.pop(setting, None) is None
        try:
            words, written, _ = setting.encode(objective, sensor.words)
            self._write(register, words)
            if first and setting.read_back:
                self._read_back(register, words, written)
        except DeviceError as error:
            faults.append(str(error))
            return False
        self._written_at[setting], self._unconfirmed[setting] = time.monotonic(), objective
        return True

    def _write(self, register: Register, words: list[int]) -> None:
        try:
            self._sensor.line.write(register.places[0], words)
        except UnsupportedError as error:
            self.refusal = str(error)
            raise

    def _read_back(self, timer: Register, sent: list[int], seconds: float) -> None:
        sensor = self._sensor
        try:
            sensor.fetch(timer)
        except DeviceError:
            sensor.warn(f"{sensor.name}: its timer, {timer.label}, cannot be read back")
            return
        if (held := timer.own_words(sensor.words)) != sent:
            value = timer.raw(held) * timer.gain(sensor.words) + timer.offset
            self.refusal = (
                f"the timer at {timer.label} reads {value:g} s after {seconds:g} s "
                "were written; correct the type and seconds of modbus.fallback, or turn its "
                "read_back off if the register counts down"
            )
            raise DeviceError(self.refusal)

    def _put_input(
        self, register: Register, value: float, low: float, high: float, faults: list[str]
    ) -> float | None:
        """The value that the register has taken, if any."""
        try:
            words, written, fits = register.encode(value, self._sensor.words, low, high)
            self._write(register, words)
        except DeviceError as error:
            faults.append(str(error))
            return None
        if not fits:
            faults.append(
                f"a value does not fit {register.label}, which got {written:g}; "
                "narrow the limits, or correct its type and scale"
            )
        return written


def _not_kept(register: Register) -> str:
    return f"its device does not keep what is written to {register.label}"
