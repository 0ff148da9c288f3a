"""Probes Modbus devices through the bridge's own `Sensor`, which cannot write."""

import statistics
import struct
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from d3lmpc.commands.probe.survey import Survey, rounded_up
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.errors import InputError
from d3lmpc_node.hardware.modbus import fit, sunspec
from d3lmpc_node.hardware.modbus.connection import UnreachableError
from d3lmpc_node.hardware.modbus.link import Link, Priority, lines_for
from d3lmpc_node.hardware.modbus.register_map import RegisterMap
from d3lmpc_node.hardware.modbus.registers import DeviceError, Place, Register
from d3lmpc_node.hardware.modbus.sensor import Sensor
from d3lmpc_node.hardware.modbus.timing import PATIENCE

# A device is timed over so many samples, or at least three that fill so many seconds.
_MOST_SAMPLES, _LEAST_SAMPLES, _ENOUGH_SECONDS = 20, 3, 1.0
# The share of samples that the period must allow for. A rare slow one costs only its step.
_USUAL = 0.85
# An answer is awaited so long even at a short period, to tell a slow device from a silent one.
_WAIT_SECONDS = 5.0
# Manufacturer and model, 16 words each, after the ID and the length of the common model.
_IDENTITY_OFFSET, _IDENTITY_WORDS = 2, 32


def survey(
    problem: Problem, wiring: Mapping[str, Any], stand_ins: Mapping[str, Any] | None
) -> list[Survey]:
    if stand_ins is not None:
        from plant_sim.inverters import serve_inverters

        serve_inverters(**stand_ins)
    period = problem.scenario.period
    shared: dict[Link, list[_Probe]] = {}
    for name, line in lines_for(wiring, max(period, _WAIT_SECONDS / PATIENCE)).items():
        notes: list[str] = []
        sensor = Sensor(name, wiring[name], line, period, notes.append)
        shared.setdefault(line.link, []).append(_Probe(problem, sensor, notes))
    with ThreadPoolExecutor() as threads:
        try:
            return [
                own for surveys in threads.map(_survey_link, shared.values()) for own in surveys
            ]
        finally:
            for link in shared:
                link.close()


def _survey_link(probes: list["_Probe"]) -> list[Survey]:
    """The devices on one link take turns, so their times add up."""
    for probe in probes:
        probe.run()
    in_steps = sum(probe.step_seconds for probe in probes)
    in_all = in_steps + sum(probe.upkeep_seconds for probe in probes)
    for probe in probes:
        if probe.step_seconds:
            probe.survey.shortest_period = shortest = max(in_steps / PATIENCE, in_all)
            company = f", shared by {len(probes)} subsystems," * (len(probes) > 1)
            note = f"its connection{company} allows a period of {rounded_up(shortest):g} s"
            probe.survey.notes.append(note)
    return [probe.survey for probe in probes]


class _Probe:
    """A write is taken to last as long as a read."""

    def __init__(self, problem: Problem, sensor: Sensor, notes: list[str]) -> None:
        self._problem, self._sensor = problem, sensor
        self.survey = Survey(sensor.name, sensor.label, notes=notes)
        self.step_seconds = self.upkeep_seconds = 0.0

    def run(self) -> None:
        sensor, survey = self._sensor, self.survey
        sensor.line.link.enter(sensor.line, Priority.STEP)
        try:
            own = sensor.locate()
            self._identify()
            self._time(own)
            survey.rows = list(self._rows(own))
            sensor.check(own, self._problem.objectives[sensor.name])
        except UnreachableError as error:
            survey.faults.append(f"{sensor.label} {error}")
        except (DeviceError, InputError) as error:
            survey.faults.append(str(error))
        finally:
            sensor.line.link.leave(sensor.line)

    def _identify(self) -> None:
        for unit, chain in self._sensor.chains.items():
            text = ""
            if chain[0].number == 1:
                first = Place(unit, "holding", chain[0].start + _IDENTITY_OFFSET)
                with suppress(DeviceError):
                    words = self._sensor.line.read(first, _IDENTITY_WORDS)
                    text = struct.pack(f">{len(words)}H", *words).decode(errors="replace")
            maker = " ".join(text.replace("\0", " ").split()) or f"unit {unit}"
            models = ", ".join(str(model.number) for model in chain)
            self.survey.notes.append(f"{maker} has the SunSpec models {models}")

    def _time(self, own: RegisterMap) -> None:
        sensor, times, fault = self._sensor, list[float](), ""
        while len(times) < _LEAST_SAMPLES or (
            len(times) < _MOST_SAMPLES and sum(times) < _ENOUGH_SECONDS
        ):
            sensor.line.seconds = 0.0
            fault = sensor.sample(own)[1] or fault
            times.append(sensor.line.seconds)
        self.survey.faults += [fault] * bool(fault)
        reads = len(sensor.blocks)
        worst, usual = max(times) / reads, sorted(times)[int(_USUAL * len(times))] / reads
        writes = len(own.inputs) + sum(not setting.every for setting in own.settings)
        renewals = sum(0 < setting.every < float("inf") for setting in own.settings)
        self.step_seconds, self.upkeep_seconds = (reads + writes) * usual, renewals * usual
        self.survey.notes.append(
            f"a request takes {1e3 * statistics.median(times) / reads:.3g} ms, and at worst "
            f"{1e3 * worst:.3g} ms; a period has {reads} to read and {writes} to write"
        )

    def _rows(self, own: RegisterMap) -> Iterator[tuple[str, str, str, str, str]]:
        name, network = self._sensor.name, self._problem.network
        for signal, register in zip(network.measured_signals(name), own.states, strict=True):
            yield self._row(signal, register)
        for signal, register in zip(network.input_signals(name), own.inputs, strict=True):
            yield self._row(signal, register, self._range(register))
        for setting in own.settings:
            gets = "the safe input" if setting.safe_of is not None else f"{setting.value:g}"
            gets = f"the bits {int(setting.value):#b}" if setting.is_bits else gets
            kind = "timer" if setting.is_timer else "constant"
            yield self._row(kind, setting.register, f"would get {gets}")

    def _row(
        self, signal: str, register: Register, *remarks: str
    ) -> tuple[str, str, str, str, str]:
        words = self._sensor.words
        source = f"{register.point or ''} {register.type} at {register.address}".strip()
        try:
            if not all(place in words for place in register.places):
                self._sensor.fetch(register)
        except DeviceError:
            return signal, source, "", "cannot be read", "; ".join(filter(None, remarks))
        raw = " ".join(f"{word:04X}" for word in register.own_words(words))
        remarks = (self._in_its_own_units(register), *remarks, *self._doubts(register))
        return signal, source, raw, self._value(register), "; ".join(filter(None, remarks))

    def _value(self, register: Register) -> str:
        if not register.is_implemented(self._sensor.words):
            return "not implemented"
        try:
            return f"{register.decode(self._sensor.words):.7g}"
        except DeviceError:
            return "no scale factor"

    def _in_its_own_units(self, register: Register) -> str:
        """A named point without the scenario's scale and offset."""
        if register.point is None or not register.is_implemented(self._sensor.words):
            return ""
        point = sunspec.find_point(register.point)
        own = self._value(replace(register, scale=point.fixed_scale, offset=0.0))
        return f"{own} {point.units}" if point.units else ""

    def _range(self, register: Register) -> str:
        with suppress(DeviceError):
            (least, most), step = (
                register.span(self._sensor.words),
                register.gain(self._sensor.words),
            )
            steps = "" if register.type.startswith("float") else f" in steps of {abs(step):g}"
            return f"holds {least:g} to {most:g}{steps}"
        return ""

    def _doubts(self, register: Register) -> Iterator[str]:
        """What helps to check a register that was copied from a manual."""
        true = fit.published(register, self._sensor.chains.get(register.unit, ()))
        if true is not None and fit.agrees(register, true):
            yield f"is {true.label}"
        elif true is not None:
            factor = f", scale factor at {true.scale_factor}" * (true.scale_factor is not None)
            yield f"DIFFERS from {true.label}: {true.type} at {true.address}{factor}"
        elif register.point is None and len(register.places) > 1:
            other = "little" if register.word_order == "big" else "big"
            yield f"word_order {other} gives {self._value(replace(register, word_order=other))}"
