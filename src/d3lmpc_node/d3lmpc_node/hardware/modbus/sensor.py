"""Reads one subsystem's device, and checks it against the scenario. Nothing here writes."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.objective import Objective
from d3lmpc_node.hardware.modbus import INSTALL, fit, sunspec
from d3lmpc_node.hardware.modbus.connection import ClosedError, SilenceError, UnreachableError
from d3lmpc_node.hardware.modbus.endpoint import Endpoint
from d3lmpc_node.hardware.modbus.link import Line
from d3lmpc_node.hardware.modbus.register_map import RegisterMap, named_units
from d3lmpc_node.hardware.modbus.registers import DeviceError, Place, Register


class Sensor:
    """`map` is None until `survey` has found the registers, and `words` is what was last read."""

    def __init__(
        self,
        name: str,
        wiring: Mapping[str, Any],
        line: Line,
        period: float,
        warn: Callable[[str], None],
    ) -> None:
        self.name, self.line, self.period, self.warn = name, line, period, warn
        self.label = f"unit {wiring['unit']} at {Endpoint.of(wiring)}"
        self._wiring = wiring
        self._bases: dict[int, int] = {}
        self.map: RegisterMap | None = None
        self.chains: dict[int, list[sunspec.Model]] = {}
        self.words: dict[Place, int] = {}
        self.blocks: list[list[Place]] = []

    def survey(self, objective: Objective) -> RegisterMap:
        """Raises an `InputError` if the scenario does not fit the device."""
        own = self.locate()
        self.check(own, objective)
        self.map = own
        return own

    def locate(self) -> RegisterMap:
        units = named_units(self._wiring)
        self.chains = {unit: self._walk(unit, sunspec.BASES) for unit in units}
        self.words = {}
        own = self._map()
        self._read(own.blocks())
        if self._walk_to_addresses(own):
            own = self._map()
            self._read(own.blocks())
        if not all(r.places[0] in self.words for r in own.written if own.is_watched(r)):
            raise DeviceError(self._read(own.blocks()) or "its device answers only now and then")
        for setting in own.drop_unimplemented(self.words):
            outcome = "nothing" if setting.is_timer else "its own settings"
            if setting.is_timer or setting.safe_of is not None:
                self.warn(
                    f"{self.name}: {self.label} does not implement {setting.register.label}, "
                    f"so it falls back to {outcome} if the bridge dies"
                )
        self._warn_of_delays(own)
        self.blocks = own.blocks()
        return own

    def check(self, own: RegisterMap, objective: Objective) -> None:
        for given in own.written:
            true = fit.published(given, self.chains.get(given.unit, ()))
            if true is not None and not fit.agrees(given, true):
                if self._read([true.places]):
                    # The other half of a point that cannot be read is taken for zero.
                    self.words.update(dict.fromkeys(true.places, 0))
                fit.check_meaning(self.name, own, objective, given, true, self.words)
        fit.check_implemented(self.name, own, self.chains, self.words)
        fit.check_values(self.name, own, objective, self.words)
        for setting in own.guards:
            register = setting.register
            if register.point and setting.read_back and not register.is_implemented(self.words):
                raise InputError(
                    f"modbus.fallback of {self.name}: {self.label} does not implement "
                    f"{register.point}"
                )

    def sample(self, own: RegisterMap) -> tuple[Floats | None, str]:
        """The states, or else why there are none."""
        # A model is written to only where it has just been seen.
        self.words.update(dict.fromkeys(own.written_headers, 0))
        fault = self._read(self.blocks)
        if any(self.words.get(place, model) != model for place, model in own.headers.items()):
            self.map = None
            raise DeviceError(fault or "its device has moved its SunSpec models")
        try:
            x = None if fault else np.array([state.decode(self.words) for state in own.states])
        except DeviceError as error:
            return None, str(error)
        return x, fault

    def fetch(self, register: Register) -> None:
        """Bring one register's words up to date."""
        places = register.places
        self.words.update(zip(places, self.line.read(places[0], len(places)), strict=True))

    def inputs_in_force(self, own: RegisterMap, objective: Objective) -> Floats | None:
        """What the device was last given, unless its constants show that this does not act."""
        try:
            for register in own.inputs + [setting.register for setting in own.constants]:
                if not own.is_watched(register):
                    self.fetch(register)
            if all(setting.is_met(objective, self.words) for setting in own.constants):
                return np.array([register.decode(self.words) for register in own.inputs])
        except DeviceError:
            pass
        return None

    def _warn_of_delays(self, own: RegisterMap) -> None:
        for register in own.delays:
            with suppress(DeviceError):
                if register.places[0] not in self.words:
                    self.fetch(register)
                if (seconds := register.decode(self.words)) > self.period:
                    self.warn(
                        f"{self.name}: {register.label} is {seconds:g} s, so an input may act that "
                        f"late, or be replaced or revert before it does; set it to 0, as with "
                        f"modbus.constants: [{{point: {register.label}, value: 0}}]"
                    )

    def _map(self) -> RegisterMap:
        try:
            return RegisterMap(self._wiring, self.period, self.chains)
        except InputError as error:
            raise InputError(f"{self.name}, {self.label}: {error}") from None

    def _walk_to_addresses(self, own: RegisterMap) -> bool:
        """Look for SunSpec models around the registers that were given by their address."""
        found = False
        for unit in {r.unit for r in own.states + own.written} - self.chains.keys():
            addresses = [
                r.address
                for r in own.states + own.written
                if (r.unit, r.table) == (unit, "holding")
            ]
            below = {max(base for base in sunspec.BASES if base <= at) for at in addresses}
            chain = self._walk(unit, [base for base in sorted(below) if self._answers(unit, base)])
            if chain and not sunspec.is_installed():
                self.warn(f"{self.name}: to have its SunSpec registers checked, {INSTALL}")
            elif chain:
                self.chains[unit], found = chain, True
        return found

    def _answers(self, unit: int, address: int) -> bool:
        """A device that is not SunSpec may ignore an address that it does not have, or hang up."""
        for _ in range(2):
            with suppress(UnreachableError):
                return self._read_if_present(unit, address, 2) is not None
        return False

    def _walk(self, unit: int, bases: Sequence[int]) -> list[sunspec.Model]:
        """A device may ignore an address that it does not have, and its gateway then calls it
        silent. That is known only once it has shown its mark at another."""
        read, silence = partial(self._read_if_present, unit), None
        known = self._bases.get(unit)
        for base in sorted(bases, key=lambda base: base != known):
            try:
                is_marked = sunspec.has_mark(read, base)
            except (SilenceError, ClosedError) as error:
                silence = silence or error
                continue
            if is_marked:
                self._bases[unit] = base
                return sunspec.walk(read, base)
        if silence is not None:
            raise silence
        return []

    def _read_if_present(self, unit: int, address: int, count: int) -> list[int] | None:
        with suppress(DeviceError):
            return self.line.read(Place(unit, "holding", address), count)
        return None

    def _read(self, blocks: list[list[Place]]) -> str:
        """Returns the fault, if a block was refused."""
        fault = ""
        for block in blocks:
            try:
                self.words.update(zip(block, self.line.read(block[0], len(block)), strict=True))
            except DeviceError as error:
                fault = str(error)
        return fault
