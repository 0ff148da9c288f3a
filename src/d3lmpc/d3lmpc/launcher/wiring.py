"""The `joints` and `modbus` sections, checked against the network and resolved for the bridge."""

from collections.abc import Hashable
from typing import Any, TypeVar

from d3lmpc.scenario.base import Section
from d3lmpc.scenario.hardware import JointKeys, Modbus
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Subsystem
from d3lmpc_core.errors import InputError

_Section = TypeVar("_Section", bound=Section)
# A timer any shorter would run out whenever one write came late.
_LEAST_FALLBACK_PERIODS = 2


class Wiring:
    """`joints` and `modbus` hold the bridge's parameters for the subsystems of each kind."""

    def __init__(self, problem: Problem) -> None:
        self._problem, scenario = problem, problem.scenario
        self.joints: dict[str, dict[str, Any]] = {}
        self.modbus: dict[str, dict[str, Any]] = {}
        self._drivers: dict[Hashable, str] = {}
        for name in problem.network.names if scenario.bridged else ():
            own = scenario.subsystems.get(name, Subsystem())
            joints, modbus = (
                _merged(scenario.joints, own.joints),
                _merged(scenario.modbus, own.modbus),
            )
            on_modbus = modbus.host is not None or scenario.stand_in == "inverters"
            if bool(joints.names) == on_modbus:
                raise InputError(
                    f"{name} needs one device: give either subsystems.{name}.joints.names "
                    f"or subsystems.{name}.modbus.host"
                )
            if modbus.host is not None and scenario.stand_in is not None:
                raise InputError(
                    "modbus.host: a stand-in takes the place of devices; remove either"
                )
            if on_modbus:
                self.modbus[name] = self._modbus(name, modbus)
            else:
                self.joints[name] = self._joints(name, joints)
            undithered = own.data.dither is None and scenario.data.dither is None
            if scenario.data.record and undithered and problem.network.sizes[name].inputs:
                raise InputError(f"data.dither is missing: say how hard {name} may be excited")
        self._check_command_arrays()
        self._check_stand_in()

    def _joints(self, name: str, joints: JointKeys) -> dict[str, Any]:
        commanded = [joint for joint in joints.names if joint in joints.command_order]
        self._check_count(
            name,
            (len(joints.names) * len(joints.measure), "joints.names and joints.measure give"),
            (len(commanded), "its joints in joints.command_order make"),
        )
        if commanded and joints.command_topic is None:
            raise InputError(f"joints.command_topic is missing for {name}")
        for joint in commanded:
            self._drive(name, (joints.command_topic, joint), f"the joint {joint!r}")
        return joints.model_dump()

    def _modbus(self, name: str, modbus: Modbus) -> dict[str, Any]:
        self._check_count(
            name,
            (len(modbus.states), "modbus.states lists"),
            (len(modbus.inputs), "modbus.inputs lists"),
        )
        period = self._problem.scenario.period
        if modbus.fallback and modbus.fallback.seconds < _LEAST_FALLBACK_PERIODS * period:
            raise InputError(
                f"modbus.fallback.seconds of {name} must be at least {_LEAST_FALLBACK_PERIODS} "
                f"periods, {_LEAST_FALLBACK_PERIODS * period:g} s"
            )
        own = modbus.model_dump()
        for register in filter(
            None, [*own["states"], *own["inputs"], *own["constants"], own["fallback"]]
        ):
            register["unit"] = modbus.unit if register["unit"] is None else register["unit"]
        return own

    def _check_count(self, name: str, states: tuple[int, str], inputs: tuple[int, str]) -> None:
        size = self._problem.network.sizes[name]
        for key, needed, (count, source) in (
            ("states", size.measured, states),
            ("inputs", size.inputs, inputs),
        ):
            if count != needed:
                raise InputError(f"plant.{key} of {name} calls for {needed}, but {source} {count}")

    def _drive(self, name: str, actuator: Hashable, what: str) -> None:
        if actuator in self._drivers:
            raise InputError(f"{what} is written twice, by {self._drivers[actuator]} and {name}")
        self._drivers[actuator] = name

    def _check_command_arrays(self) -> None:
        """A command array has no way to leave a joint alone, so each entry needs an owner."""
        orders: dict[str, list[str]] = {}
        for name, own in self.joints.items():
            if not self._problem.network.sizes[name].inputs:
                continue
            topic, order = own["command_topic"], own["command_order"]
            if orders.setdefault(topic, order) != order:
                raise InputError(f"joints.command_order of {name} differs from others on {topic}")
            for joint in order:
                if (topic, joint) not in self._drivers:
                    raise InputError(
                        f"joints.command_order: {joint!r} on {topic} belongs to no subsystem; "
                        "add it to the joints.names of one"
                    )

    def _check_stand_in(self) -> None:
        stand_in = self._problem.scenario.stand_in
        topics = {(own["state_topic"], own["command_topic"]) for own in self.joints.values()}
        if stand_in == "pendulums" and (len(topics) != 1 or not self._drivers):
            raise InputError("stand_in: the pendulums are one robot, with one pair of topics")


def _merged(shared: _Section, own: _Section) -> _Section:
    return shared.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})
