"""Writes one subsystem's inputs, and its timers and constants as often as they need it."""

import math
import time
from collections.abc import Callable

import numpy as np

from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.devices import Disposition, Reading
from d3lmpc_node.hardware.modbus.register_map import RegisterMap, Setting
from d3lmpc_node.hardware.modbus.registers import DeviceError, Register
from d3lmpc_node.hardware.modbus.sensor import Sensor


class Actuator:
    """`refusal` is set once the device has shown that its timer does not hold what is written."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        self.refusal = ""
        self._written_at: dict[Setting, float] = {}
        # The words of the named settings that were written since the device was last read.
        self._unconfirmed: dict[Setting, list[int]] = {}
        self._map: RegisterMap | None = None
        self._connection, self._driven_at = 0, -math.inf

    def forget(self) -> None:
        """The device may have restarted, so it gets every setting anew."""
        self._written_at.clear()
        self._unconfirmed.clear()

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
        in_force = [self._renew(s, objective, faults) and s not in dropped for s in own.guards]
        armed = all(in_force)
        u = (wanted() if armed else objective.u_safe).tolist()
        limits = zip(objective.u_min.tolist(), objective.u_max.tolist(), strict=True)
        applied = [
            self._put_input(register, value, low, high, faults)
            for register, value, (low, high) in zip(own.inputs, u, limits, strict=True)
        ]
        self._driven_at = time.monotonic()
        faults += [
            f"its device does not keep what is written to {s.register.label}" for s in dropped
        ]
        # A constant may enable an input, which must not happen to one that was not written.
        enabled = None not in applied and all(
            self._renew(setting, objective, faults) for setting in own.constants
        )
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

    def _dropped(self) -> list[Setting]:
        """The settings that read otherwise than they were just written."""
        sent, self._unconfirmed = self._unconfirmed, {}
        return [s for s, words in sent.items() if self._as_read(s) not in (None, words)]

    def _as_read(self, setting: Setting) -> list[int] | None:
        """None for a setting that is not read each period, or that the device does not show."""
        register, words = setting.register, self._sensor.words
        shown = register.point and register.is_implemented(words)
        trusted = setting.read_back or not setting.is_timer
        return register.own_words(words) if shown and trusted else None

    def _renew(self, setting: Setting, objective: Objective, faults: list[str]) -> bool:
        """Write a setting if this step needs it, and say whether it is in force."""
        held = self._as_read(setting)
        try:
            changed = held is not None and held != setting.encode(objective, self._sensor.words)[0]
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
            sensor.line.write(register.places[0], words)
            if first and setting.read_back:
                self._read_back(register, words, written)
        except DeviceError as error:
            faults.append(str(error))
            return False
        self._written_at[setting], self._unconfirmed[setting] = time.monotonic(), words
        return True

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
            self._sensor.line.write(register.places[0], words)
        except DeviceError as error:
            faults.append(str(error))
            return None
        if not fits:
            faults.append(
                f"a value does not fit {register.label}, which got {written:g}; "
                "narrow the limits, or correct its type and scale"
            )
        return written
