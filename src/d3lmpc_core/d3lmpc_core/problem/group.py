"""The set of subsystems that one controller object computes for."""

from collections.abc import Mapping

import numpy as np

from d3lmpc_core.numerics.arrays import Floats, Layout, Mask, stack
from d3lmpc_core.numerics.kernels import Largest
from d3lmpc_core.problem.capabilities import require_feature
from d3lmpc_core.problem.entries import FIELDS, Entry
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.headings import Headings
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.revisions import Revisions
from d3lmpc_core.problem.schedule import with_reference
from d3lmpc_core.problem.settings import Settings

_KINDS = {field: kind for (kind, _), field in FIELDS.items()}


class Group:
    """The members, their own objectives, and who they talk to.

    Every update is written once, over stacked members. A group of one is a single node, and a
    larger group hands its members' messages over in memory.
    """

    def __init__(
        self,
        network: Network,
        objectives: Mapping[str, Objective],
        settings: Settings,
        policies: Mapping[str, FaultPolicy] | None = None,
        headings: Headings | None = None,
    ) -> None:
        self.network, self.settings = network, settings
        self.headings = Headings() if headings is None else headings
        self.members = network.ordered(objectives)
        self.objectives = dict(objectives)
        self.index = {name: index for index, name in enumerate(self.members)}
        self.of_measured = network.layout("measured", self.members)
        self.of_states = network.layout("states", self.members)
        self.of_inputs = network.layout("inputs", self.members)
        self.of_disturbances = network.layout("disturbances", self.members)
        self.states_in_measured = np.concatenate(
            [self.of_measured.indices(i)[: network.sizes[i].states] for i in self.members]
        )
        self.disturbances_in_measured = np.setdiff1d(
            np.arange(self.of_measured.size), self.states_in_measured
        )

        # For each field that has ever had a schedule, the entries that each member has of it.
        self.scheduled: dict[str, dict[str, list[Entry]]] = {}
        self.revisions = Revisions(self.of_disturbances)
        for name, own in objectives.items():
            self.set_objective(name, own)
        for feature, used in (
            ("reference", self.previewing),
            ("schedules", self.scheduled),
            ("joints that keep their pose", any(own.keeps_pose for own in objectives.values())),
            ("couplings", network.couplings),
            ("limits.x_soft", np.isfinite(self.stacked("x_soft")).any()),
            ("limits.x_risk", np.isfinite(self.stacked("x_risk")).any()),
            ("prices", self.stacked("x_price").any() or self.stacked("u_price").any()),
            ("cost.u_target", self.stacked("u_target").size),
        ):
            if used:
                require_feature(feature, settings)

        self.policies = {
            name: policies[name] if policies else FaultPolicy.of(name, network.sizes[name])
            for name in self.members
        }
        # For each measured signal, whether it wraps at ±π.
        self.angles = np.zeros(self.of_measured.size, dtype=np.bool_)
        self.angles[self.states_in_measured] = np.concatenate(
            [own.angles for own in self.policies.values()]
        )

        locality = settings.locality
        self.partners = {name: network.partners(name, locality) for name in self.members}
        self.remote_partners = self._remote({j for js in self.partners.values() for j in js})
        self.remote_heard = self._remote(
            {j for i in self.members for j in network.heard(i, locality)}
        )
        # Members come first, so that their entries are a prefix of every stacked vector.
        self.iterating = self.members + self.remote_partners
        place = {name: index for index, name in enumerate(self.iterating)}
        # For each member, the largest around it of values in the order of `iterating`.
        self.largest_among_partners = Largest(
            [[place[j] for j in js] for js in self.partners.values()]
        )

    def _remote(self, names: set[str]) -> list[str]:
        return self.network.ordered(names - self.index.keys())

    @property
    def previewing(self) -> bool:
        """Whether a member has ever had set-points over time."""
        return "setpoint" in self.scheduled

    @property
    def needs_applied_inputs(self) -> bool:
        """Whether the plant's side decides some inputs by itself, and so must report them."""
        return self.settings.accelerations or any(own.holds for own in self.objectives.values())

    @property
    def is_priced(self) -> bool:
        keys = "x_price", "u_price"
        return any(key in self.scheduled or self.stacked(key).any() for key in keys)

    def set_objective(self, name: str, objective: Objective) -> None:
        self.objectives[name] = objective
        for members in self.scheduled.values():
            members.pop(name, None)
        for entry in objective.schedule:
            self.scheduled.setdefault(entry.field, {}).setdefault(name, []).append(entry)

    def follow(self, name: str, step: int, values: Floats, present: int) -> None:
        """Give a member set-points for the steps from `step` on. See `with_reference`."""
        require_feature("reference", self.settings)
        self.set_objective(name, with_reference(name, self.objectives[name], step, values, present))

    def layout(self, kind: str) -> Layout:
        """That of the members' signals of the kind x, u or d."""
        return (self.of_states, self.of_inputs, self.of_disturbances)["xud".index(kind)]

    def ahead(self, field: str, step: int, count: int, acting: bool = False) -> Floats:
        """A stacked field of a schedule, with a row for each of `count` steps from `step` on.

        An input's entries are for the step of its command, unless they are asked for by the step
        in which it is `acting`.
        """
        layout, steps = self.layout(_KINDS[field]), np.arange(count, dtype=np.float64) + step
        table = np.empty((count, layout.size))
        table[:] = np.nan if field == "forecast" else self.stacked(field)
        for name, entries in self.scheduled.get(field, {}).items():
            own, start = self.objectives[name], layout[name].start
            times = steps - self.settings.dead_time(name) if acting else steps
            for entry in entries:
                table[:, start + entry.number] = own.in_force(entry, times)
        return table

    def setpoints(self, step: int, count: int) -> Floats:
        return self.ahead("setpoint", step, count)

    def box(self, kind: str, step: int, count: int, acting: bool = False) -> Floats:
        """The least and the greatest values of the states or inputs, each as from `ahead`."""
        return np.array(
            [self.ahead(f"{kind}_{end}", step, count, acting) for end in ("min", "max")]
        )

    def schedules_box(self, kind: str) -> bool:
        return f"{kind}_min" in self.scheduled or f"{kind}_max" in self.scheduled

    def expected_disturbances(self, step: int, present: Floats, count: int) -> tuple[Floats, Mask]:
        """From their `present` values on: the forecast plus its present error, or else no change.

        Also says which of them have a forecast.
        """
        forecast = self.ahead("forecast", step, count)
        error, revised = np.nan_to_num(present - forecast[0]), self.revisions.ahead(step, count)
        # What a newer forecast has taken up of the error must not be added again.
        taken_up = revised.clip(np.minimum(error, 0), np.maximum(error, 0))
        expected = forecast + error - taken_up
        return np.where(np.isnan(expected), present, expected), ~np.isnan(forecast[-1])

    def input_targets(self) -> Floats:
        """NaN for an input that has none."""
        own = (self.objectives[name] for name in self.members)
        return stack(o.u_target if len(o.u_target) else np.full(len(o.r), np.nan) for o in own)

    def first_inputs(self) -> Floats:
        """The inputs in force when control begins: `u_start` where it is given, else `u_safe`."""
        own = (self.objectives[name] for name in self.members)
        return stack(o.u_start if len(o.u_start) else o.u_safe for o in own)

    def deviation(self, states: Floats, setpoints: Floats) -> Floats:
        """How far the states are from their set-points, with angles the short way round."""
        difference = states - setpoints
        wrapped = (difference + np.pi) % (2 * np.pi) - np.pi
        return np.where(self.angles[self.states_in_measured], wrapped, difference)

    def costly_states(self) -> Mask:
        """Those that have a weight, and so a set-point that counts."""
        own = (self.objectives[name] for name in self.members)
        return stack(np.diag(o.q + o.q_terminal) for o in own) > 0

    def stacked(self, key: str) -> Floats:
        """One vector of the members' objectives, such as `u_max`."""
        return stack(getattr(self.objectives[name], key) for name in self.members)
