"""A scenario, checked against its network and resolved into what the controllers need."""

import copy
import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from d3lmpc.scenario.checks import check_hosts, check_solver, require_known
from d3lmpc.scenario.couplings import with_couplings, with_shared_limits
from d3lmpc.scenario.data import Exciting
from d3lmpc.scenario.follower import Source
from d3lmpc.scenario.robot import Robot, with_subsystem_per_joint
from d3lmpc.scenario.schedule import Anchor, ScheduleFile, placed, without_contradictions
from d3lmpc.scenario.schema import Scenario, Subsystem
from d3lmpc.scenario.size import largest_regression, require_recordable
from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.angles import unwrapped
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.identification.saved_data import SavedData, absent_from
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.capabilities import (
    GIVEN_THE_MODEL,
    can_relearn,
    require_means_to_relearn,
    require_needs_heard,
    require_terminal_set,
)
from d3lmpc_core.problem.dimensions import windows_needed
from d3lmpc_core.problem.excitation import Excitation, RecordingPlan
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.headings import Headings
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.parts import without
from d3lmpc_core.problem.pose import started
from d3lmpc_core.problem.schedule import delayed, with_entries
from d3lmpc_core.robot.description import Description
from d3lmpc_core.robot.torque import InverseDynamics, holding_gains
from plant_sim.linear import LinearPlant
from plant_sim.simulator import Episodes, Simulator

# Windows to record for each unknown of the largest regression: exact data need few to spare.
_EXACT_WINDOWS = 1.25
_NEARLY_EXACT_WINDOWS = 2.5
_NOISY_WINDOWS = 6.0
_LEAST_NOISY_WINDOWS = 500


class Problem:
    """Building one checks every key. Data files are read only when asked for."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario = with_subsystem_per_joint(scenario)
        overrides = scenario.subsystems
        self.plant = self._conditions = None
        # Filled once the log is read. Its groups share it.
        self.headings = Headings()
        whole = scenario.plant.model(scenario.topology, scenario.period, scenario.robot)
        if whole is not None:
            self.plant = whole.measuring(scenario.plant.measured, scenario.plant.measured_loads)
        self.network: Network = (
            scenario.plant.external_network(
                scenario.topology, {name: own.plant for name, own in overrides.items()}
            )
            if self.plant is None
            else self.plant.network
        )
        optional = tuple(name for name, own in overrides.items() if own.optional)
        self.network = with_couplings(self.network, scenario.couplings, optional)
        require_known(
            self.network, "plant.loads", [load.subsystem for load in scenario.plant.loads]
        )
        for event in scenario.plant.events:
            require_known(self.network, "plant.events", event.subsystems)
            if event.plug_in and not overrides.get(event.plug_in, Subsystem()).optional:
                raise InputError(
                    f"plant.events: to plug {event.plug_in} in, "
                    f"set subsystems.{event.plug_in}.optional to true"
                )
        if whole is not None:
            self._conditions = scenario.plant.conditions(whole.network, self.network)
        require_known(self.network, "subsystems", overrides)
        for name, own in overrides.items():
            require_known(self.network, f"subsystems.{name}.needs", own.needs or ())
        check_hosts(scenario, self.network)
        self.robot = robot = Robot(scenario, self.network, self.plant)
        setpoints = [scenario.setpoint, *(own.setpoint for own in overrides.values())]
        self._files = [
            ScheduleFile.read(keys.file, keys is scenario.reference, self.network, scenario.period)
            for keys in (scenario.reference, scenario.schedule)
            if keys.file is not None
        ]
        entries = (e for file in self._files for own in file.table.columns.values() for e in own)
        has_setpoint = any(entry.field == "setpoint" for entry in entries)
        has_setpoint |= (
            any(setpoint is not None for setpoint in setpoints) or robot.starts_from_pose
        )
        self.settings = scenario.controller.settings(
            scenario.period, scenario.clock == "realtime", has_setpoint, self.dead_times_given()
        )
        dithers = scenario.data.dither is not None
        dithers |= any(own.data.dither is not None for own in overrides.values())
        self.settings = replace(
            self.settings,
            relearns=dithers and can_relearn(self.settings) and not scenario.shadow,
            optional=optional,
            unmarked_edges=robot.cross_edges,
            accelerations=robot.description is not None,
        )

        check_solver(scenario, self.plant)
        self._unknowns = largest_regression(self.network, self.settings)
        if self.recording_plan is not None:
            require_recordable(self.network, self.recording_plan.steps)

        self.objectives: dict[str, Objective] = {}
        self.policies: dict[str, FaultPolicy] = {}
        self.excitations: dict[str, Excitation] = {}
        # Subsystems of one size with no overrides share their objective, to check it once.
        shared: dict[Any, tuple[Objective, Excitation, FaultPolicy]] = {}
        for name, size in self.network.sizes.items():
            key = name if name in overrides or robot.tells_apart else size
            if key not in shared:
                shared[key] = self._resolve(name, overrides.get(name, Subsystem()))
            self.objectives[name], self.excitations[name], self.policies[name] = shared[key]
            if self.settings.has_terminal_set:
                require_terminal_set(name, self.objectives[name], size, self.settings)
        # A run on a real plant places dates and times of day by the clock, once it has begun.
        self._for_run = self._scheduled(
            [own for own in self._files if not self._follows_clock(own)]
        )
        on_clock = any(map(self._follows_clock, self._files))
        self.objectives = self._scheduled(self._files) if on_clock else self._for_run
        self.dynamics = None if robot.description is None else self._split(robot.description)
        self.settings = scenario.controller.guarding_limits(
            self.settings, self.network, set(self.objectives.values())
        )
        self.network = with_shared_limits(self.network, self.objectives, self.settings.realtime)
        require_needs_heard(self.network, self.settings, self.policies)
        if not scenario.shadow:
            require_means_to_relearn(self.network, self.settings, self.policies)

    def dead_times_given(self) -> dict[str, int]:
        """Those of the subsystems for which the scenario has the key."""
        scenario = self.scenario
        sections = [
            *((name, scenario.controller) for name in self.network.names),
            *((name, own.controller) for name, own in scenario.subsystems.items()),
        ]
        return {i: own.dead_time for i, own in sections if "dead_time" in own.model_fields_set}

    def as_recorded(self, recordings: Mapping[str, Recording]) -> Self:
        """This problem without the optional subsystems that have no data, and with any joints
        that start from where they stand in the middle of theirs."""
        absent = absent_from(recordings, self.settings.optional)
        present = copy.copy(self)
        present.network = without(self.network, absent)
        present.objectives = {
            name: started(self.objectives[name], self.settings, *_means(recordings[name]))
            for name in present.network.names
        }
        present.settings = replace(self.settings, relearns=False, optional=())
        return present

    def as_learned(self, logged: Mapping[str, Recording]) -> dict[str, Recording]:
        """The signals of a log, as the controllers learn from them."""
        own = {name: unwrapped(rows, self.policies[name].angles) for name, rows in logged.items()}
        return own if self.dynamics is None else self.dynamics.converted(own)

    def as_logged(self, recorded: Mapping[str, Recording]) -> Mapping[str, Recording]:
        """What the controllers have recorded, as a log holds it."""
        return recorded if self.dynamics is None else self.dynamics.converted(recorded, True)

    def group(self, members: Iterable[str] | None = None) -> Group:
        """The whole network as one group, or `members` with only what they need to know."""
        if members is None:
            return Group(self.network, self.objectives, self.settings, self.policies, self.headings)
        own = {name: self.objectives[name] for name in members}
        around = self.network.around(own, self.settings.locality)
        return Group(around, own, self.settings, self.policies, self.headings)

    def group_for_run(self, members: Iterable[str] | None = None, first_step: int = 0) -> Group:
        """As `group`, to be kept up to date by followers of the `sources`."""
        group = self.group(members)
        if not self._files:
            return group
        later = {name: delayed(self._for_run[name], first_step) for name in group.members}
        return Group(group.network, later, self.settings, self.policies, self.headings)

    def group_over_ros(self, members: Iterable[str] | None = None) -> Group:
        """A simulated plant's step numbers run on from those of its recording."""
        return self.group_for_run(members, self.episodes.steps)

    def sources(self, over_ros: bool) -> list[Source]:
        """The files of the schedule and the reference."""
        paced = over_ros and self.settings.realtime and not self.scenario.ros.use_sim_time
        return [
            Source(
                str(own.path),
                own.is_reference,
                own.version if own.table.clock == "run" else None,
                self.episodes.steps if over_ros else 0,
                None if self.plant is None else own.start,
                paced,
            )
            for own in self._files
        ]

    def given_data(self, members: Iterable[str] | None = None) -> dict[str, Recording] | None:
        """The signals from the log or from saved data. None if they are yet to be recorded."""
        data, names = self.scenario.data, self.network.names if members is None else list(members)
        period, optional = self.scenario.period, self.settings.optional
        logged = data.read_with_headings(
            self.network, period, self.scenario.ros.namespace, optional
        )
        if logged is not None:
            self.headings |= logged.headings
            return self.as_learned(logged.recordings)
        if data.saved is not None:
            saved = SavedData.under(data.saved, self.network, self.settings)
            if self.recording_plan is None or any(saved.path(name).exists() for name in names):
                return {name: saved.load(name) for name in names}
        if self.recording_plan is None:
            raise InputError(
                "an external plant is excited only if the scenario asks for it: "
                "give data.file, or set data.record to true"
            )
        for name in names:
            own = self.objectives[name]
            if (fixed := own.u_min == own.u_max).any():
                k = np.argmax(fixed)
                raise InputError(f"{name}.u{k} cannot be excited: its u_min equals its u_max")
        return None

    @cached_property
    def episodes(self) -> Episodes:
        """How a simulated plant is recorded."""
        data, depth = self.scenario.data, self.settings.depth
        if self.plant is None or data.file is not None:
            return Episodes()
        if data.samples is not None:
            return Episodes.for_samples(self.plant, data.samples, depth)
        plant = self.scenario.plant
        if np.any(plant.measurement_noise or 0.0) or not isinstance(self.plant, LinearPlant):
            windows = max(self._windows(_NOISY_WINDOWS), _LEAST_NOISY_WINDOWS)
        elif plant.sampling == "exact" or plant.measured or self.settings.history:
            windows = self._windows(_NEARLY_EXACT_WINDOWS)
        else:
            windows = self._windows(_EXACT_WINDOWS)
        least = windows_needed(self.network, self.settings) or 0
        return Episodes.for_windows(self.plant, max(windows, least), depth)

    @cached_property
    def recording_plan(self) -> RecordingPlan | None:
        """How long the controllers record, or None if they may not."""
        data = self.scenario.data
        if data.file is not None or (self.plant is None and not data.record):
            return None
        if self.plant is not None:
            return RecordingPlan(self.episodes.steps, data.seed, simulated=True)
        samples = data.samples or self._windows(_NOISY_WINDOWS) + self.settings.depth
        return RecordingPlan(samples, data.seed, simulated=False)

    @property
    def last_step(self) -> int | None:
        """The last step that the controllers answer, or None if the plant is external."""
        return None if self.plant is None else self.episodes.steps + self.scenario.steps - 1

    def simulator(self, record: bool) -> Simulator:
        if self.plant is None:
            raise InputError("plant: an external plant cannot be simulated; use `d3lmpc launch`")
        seed = self.scenario.data.seed
        return Simulator(self.plant, self.episodes, seed, record, self._conditions)

    def _split(self, description: Description) -> InverseDynamics:
        """The objectives so far become the drives', and the controllers get their own."""
        drives = self.group()
        self.objectives, self._for_run = (
            {i: self.robot.in_accelerations(i, own, self.settings) for i, own in given.items()}
            for given in (self.objectives, self._for_run)
        )
        return InverseDynamics(description, drives)

    def _follows_clock(self, file: ScheduleFile) -> bool:
        return self.plant is None and file.table.clock != "run"

    def _scheduled(self, files: Iterable[ScheduleFile]) -> dict[str, Objective]:
        """The objectives with these files' entries, for a run that begins with their first rows."""
        objectives = dict(self.objectives)
        for own in files:
            table = without_contradictions(own.path, own.table, objectives)
            for name, entries in placed(table, Anchor(0, own.start), 0, self.settings).items():
                objectives[name] = with_entries(objectives[name], entries, 0)
        return objectives

    def _windows(self, per_unknown: float) -> int:
        return math.ceil(per_unknown * self._unknowns) + 10

    def _resolve(self, name: str, own: Subsystem) -> tuple[Objective, Excitation, FaultPolicy]:
        scenario, size = self.scenario, self.network.sizes[name]
        values = dict(scenario.section(name, "cost")) | dict(scenario.section(name, "limits"))
        setpoint = scenario.setpoint if own.setpoint is None else own.setpoint
        values = self.robot.completed(name, values | {"setpoint": setpoint})
        exciting = dict(scenario.section(name, "data"))
        if exciting["feedback"] is None and self.settings.accelerations:
            exciting["feedback"] = holding_gains(scenario.period)
        policies = FaultPolicy.of(
            name,
            size,
            angles=scenario.section(name, "plant").angles,
            on_mismatch=scenario.section(name, "controller").on_mismatch,
            feedback=exciting["feedback"],
            # In shadow mode nothing is applied, so a probe would find nothing.
            dither=None if scenario.shadow else exciting["dither"],
            abort_min=exciting["abort_min"],
            abort_max=exciting["abort_max"],
            needs=own.needs or (),
        )
        solver = self.settings.solver
        if solver in GIVEN_THE_MODEL and (policies.angles.any() or policies.on_mismatch != "warn"):
            raise InputError(
                f"the solver {solver} supports neither plant.angles nor controller.on_mismatch; "
                "use the solver fast"
            )
        return (
            Objective.of(name, size, **values),
            Excitation.of(name, size, **{key: exciting[key] for key in Exciting.model_fields}),
            policies,
        )


def _means(recording: Recording) -> tuple[Floats, Floats]:
    return np.nan_to_num(recording.measured_moments.mean), np.nan_to_num(
        recording.input_moments.mean
    )
