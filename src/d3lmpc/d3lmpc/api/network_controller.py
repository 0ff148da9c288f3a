"""The controllers of a whole network, built from NumPy arrays or from a scenario."""

# So that `help` shows the types by these names, and not spelt out.
from __future__ import annotations

import os
import pickle
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from d3lmpc.api.arguments import (
    choice,
    expecting,
    name_of,
    names_unknown_keywords,
    network_from_numbers,
    own_keys,
    recorded,
)
from d3lmpc.api.frames import by_names
from d3lmpc.api.step_arguments import as_row, follow, offer
from d3lmpc.offline import solvers
from d3lmpc.offline.simulation import followers_of, learn
from d3lmpc.offline.torque_loop import TorqueLoop
from d3lmpc.scenario.controller import ControllerKeys, OwnControllerKeys
from d3lmpc.scenario.coupling_keys import Couplings
from d3lmpc.scenario.couplings import with_couplings, with_shared_limits
from d3lmpc.scenario.follower import FileFollower
from d3lmpc.scenario.load import load_scenario, validated
from d3lmpc.scenario.problem import Problem
from d3lmpc_core.identification.dataset import DatasetFiles
from d3lmpc_core.messages import Finding, Status
from d3lmpc_core.numerics import pickling
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.capabilities import (
    can_relearn,
    require_feature,
    require_means_to_relearn,
    require_needs_heard,
)
from d3lmpc_core.problem.fault_policy import FaultPolicy
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.scheduler import Scheduler
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.runtime.in_process import InProcessLoop


class NetworkController:
    """Learns from recorded states and inputs, then gives the inputs for each state.

    These are the controllers that the ROS nodes run: each subsystem uses only its
    neighbourhood's data and messages. Costs and limits are in the units of the data. Each is a
    number, or a list with an entry for each signal of one subsystem.

    Between steps it can be pickled or deep-copied, and the copy goes on as the original would.

    Args:
        x: A row per sample and a column per signal, subsystem by subsystem: its states, then its
            measured disturbances. Or a list of such arrays, one per episode.
        u: The inputs likewise. Row k is applied from row k of `x` on; the last may be left out.
            With None, `x` is a data frame with all signals, and is read like a log's file.
        edges: Pairs (j, i) of subsystem numbers, where j drives i.
        state_dims: Each subsystem's number of states.
        input_dims: Each subsystem's number of inputs.
        disturbance_dims: Each subsystem's number of measured disturbances; by default none.
        columns: Each signal's column in a data frame, as in `{"s0.x0": "Flow"}`; by default its
            own name. A frame that names no signals counts as an array.
        directed: If false, each edge also counts the other way round.
        delay: With 1, `step` returns the input for the next step, as under `clock: realtime`.
        horizon: Steps that each plan looks ahead, past the longest `dead_time`.
        locality: Hops within which a disturbance is confined.
        solver: The default, the paper's Algorithm 1, or that on one global Hankel matrix.
        tolerance: The residual at which to stop, relative to the size of the signals.
        max_iterations: After these, a step ends `TRUNCATED`.
        terminal: With "tail", a plan pays for all that follows it. The others constrain its end.
        history: Past samples that stand in for states that are not measured.
        offset_free: Remove the steady error under a constant load; by default with a set-point.
        observer_gain: The share of each step in the load estimate of `offset_free`, up to 1.
        move_suppression: Each change of an input also costs so many times `r`.
        dead_time: Whole steps by which a subsystem's inputs act late, up to 50.
        setpoint: The state to reach; by default zero.
        q: The weight of the states, which may also be a matrix.
        r: The weight of the inputs, likewise.
        q_terminal: The weight of a plan's last state; by default `q`.
        x_price: Each step also costs this price times the state.
        u_price: The same for the inputs.
        u_target: `r` weighs an input's distance from this, also under `offset_free`.
        u_min: The least input.
        u_max: The greatest input.
        du_max: The greatest change of an input in one step.
        u_safe: The input when there is no plan; by default zero, or the nearest limit. With
            "hold", the one that was last applied.
        u_start: The input in force when control begins, on a plant that it holds at rest.
        x_min: The least state.
        x_max: The greatest state.
        x_soft: With this weight on its squared excess, a state may pass `x_min` and `x_max`.
        x_risk: The share of steps that a state may spend beyond `x_min` or `x_max`.
        x_polytope: A row [a0, a1, ..., b] for each face a·x ≤ b.
        u_polytope: The same for the inputs.
        couplings: Costs and limits on sums of neighbours' signals, as in a scenario:
            `[{"terms": {"s1.x0": 1, "s0.x0": -1}, "weight": 6, "max": 0.15}]`.
        angles: The states of a subsystem that wrap at ±π, counted from 0.
        on_mismatch: With "warn", "fallback" or "relearn", readings and drives are judged as in a
            scenario, and harm gives `MISMATCH`. `step` must then be given a plant's states in
            their order. Without it, `findings` still tell how the loop fares, but log nothing.
        feedback: The gain K of the fallback u_safe - K (x - setpoint); by default zero.
        dither: How far each input may be moved at random, to relearn. Without it, none ever is.
        abort_min: A state below this ends the probing.
        abort_max: A state above this does too.
        optional: The subsystems that may be absent, with NaN in their columns of the data.
        subsystems: Keys from `dead_time` to `abort_max` for single subsystems, as
            `{3: {"u_max": 0.1}}`, and `needs`: the subsystems without which one falls back.

    Attributes:
        status: After a step, how each subsystem's input came about.
        iterations: After a step, how many each subsystem took.
        findings: After a step, what it found. Each has a `subsystem`, a `kind` and a `text`.
        planned_x: After a step, the planned states, with a row per step of the horizon.
        planned_u: The planned inputs likewise.
        margins: After a step, how far inside its limits each state is kept for its `x_risk`.

    Raises:
        InputError: An argument is wrong.
        DataError: The data cannot serve for control. The message says what they lack.
        NotLocalizableError: `locality` is far too small for this plant.

    Example:
        >>> import numpy as np
        >>> u = np.random.default_rng(0).uniform(-1, 1, (40, 1))
        >>> x = np.vstack([[0], u.cumsum(axis=0)])  # a tank that an input fills
        >>> controller = NetworkController(x, u, [], [1], [1], u_min=-0.5, u_max=0.5)
        >>> controller.step([3.0])
        array([-0.5])
        >>> controller.status[0].name
        'OPTIMAL'
    """

    @names_unknown_keywords
    def __init__(
        self,
        x: ArrayLike,
        u: ArrayLike | None,
        edges: Iterable[Sequence[int]],
        state_dims: Sequence[int],
        input_dims: Sequence[int],
        *,
        disturbance_dims: Sequence[int] | None = None,
        columns: dict[str, str | int | None] | None = None,
        directed: bool = False,
        delay: int = 0,
        horizon: int = Settings.horizon,
        locality: int = Settings.locality,
        solver: Literal["fast", "paper", "centralized_data"] = "fast",
        tolerance: float = Settings.tolerance,
        max_iterations: int = Settings.max_iterations,
        terminal: Literal["none", "tail", "zero", "set", "set_and_cost"] = "none",
        history: int = Settings.history,
        offset_free: bool | None = None,
        observer_gain: float = Settings.observer_gain,
        move_suppression: float = Settings.move_suppression,
        dead_time: int = 0,
        setpoint: ArrayLike | None = None,
        q: ArrayLike | None = 1.0,
        r: ArrayLike | None = 1.0,
        q_terminal: ArrayLike | None = None,
        x_price: ArrayLike | None = None,
        u_price: ArrayLike | None = None,
        u_target: ArrayLike | None = None,
        u_min: ArrayLike | None = None,
        u_max: ArrayLike | None = None,
        du_max: ArrayLike | None = None,
        u_safe: ArrayLike | None = None,
        u_start: ArrayLike | None = None,
        x_min: ArrayLike | None = None,
        x_max: ArrayLike | None = None,
        x_soft: ArrayLike | None = None,
        x_risk: ArrayLike | None = None,
        x_polytope: ArrayLike | None = None,
        u_polytope: ArrayLike | None = None,
        couplings: Sequence[Mapping[str, Any]] | None = None,
        angles: Sequence[int] | None = None,
        on_mismatch: Literal["warn", "fallback", "relearn"] | None = None,
        feedback: ArrayLike | None = None,
        dither: ArrayLike | None = None,
        abort_min: ArrayLike | None = None,
        abort_max: ArrayLike | None = None,
        optional: Iterable[int] = (),
        subsystems: dict[int, dict[str, Any]] | None = None,
    ) -> None:
        delay = choice(delay, (0, 1), "delay", "; dead_time covers a longer one")
        controller_keys = {
            "horizon": horizon,
            "locality": locality,
            "solver": solver,
            "tolerance": tolerance,
            "max_iterations": max_iterations,
            "terminal": terminal,
            "history": history,
            "offset_free": offset_free,
            "observer_gain": observer_gain,
            "move_suppression": move_suppression,
        }
        objective_keys = {
            "setpoint": setpoint,
            "q": q,
            "r": r,
            "q_terminal": q_terminal,
            "x_price": x_price,
            "u_price": u_price,
            "u_target": u_target,
            "u_min": u_min,
            "u_max": u_max,
            "du_max": du_max,
            "u_safe": u_safe,
            "u_start": u_start,
            "x_min": x_min,
            "x_max": x_max,
            "x_soft": x_soft,
            "x_risk": x_risk,
            "x_polytope": x_polytope,
            "u_polytope": u_polytope,
        }
        policy_keys = {"angles": angles, "on_mismatch": on_mismatch, "feedback": feedback}
        policy_keys |= {"dither": dither, "abort_min": abort_min, "abort_max": abort_max}
        network = network_from_numbers(edges, state_dims, input_dims, directed, disturbance_dims)
        recordings, headings = recorded(network, x, u, columns)
        with expecting("couplings must be a list of mappings"):
            shared = validated(Couplings, {"couplings": couplings or []}, "NetworkController")
        with expecting(f"optional must be a list of subsystems, not {optional!r}"):
            absent = tuple(dict.fromkeys(name_of(network, i, "optional") for i in optional))
        network = with_couplings(network, shared.couplings, absent)
        section = validated(ControllerKeys, controller_keys, "NetworkController")
        own = own_keys(network, objective_keys | policy_keys | {"dead_time": dead_time}, subsystems)
        dead_times = {
            i: validated(OwnControllerKeys, {"dead_time": keys.pop("dead_time")}, i).dead_time
            for i, keys in own.items()
        }
        dithers = any(values["dither"] is not None for values in own.values())
        with expecting("needs must be a list of subsystems"):
            needs = {
                i: [name_of(network, j, "needs") for j in keys.pop("needs", None) or ()]
                for i, keys in own.items()
            }
        policies = {
            i: FaultPolicy.of(
                i, size, needs=needs[i], **{key: own[i].pop(key) for key in policy_keys}
            )
            for i, size in network.sizes.items()
        }
        has_setpoint = any(values["setpoint"] is not None for values in own.values())
        objectives = {i: Objective.of(i, size, **own[i]) for i, size in network.sizes.items()}
        settings = section.settings(1.0, bool(delay), has_setpoint, dead_times)
        settings = section.guarding_limits(settings, network, objectives.values())
        settings = replace(settings, relearns=dithers and can_relearn(settings), optional=absent)
        require_means_to_relearn(network, settings, policies)
        require_needs_heard(network, settings, policies)
        network = with_shared_limits(network, objectives, allotted=False)
        group = Group(network, objectives, settings, policies, headings)
        self._begin(group, solvers.from_data(group, recordings))

    @classmethod
    def from_scenario(cls, path: str | os.PathLike[str]) -> Self:
        """The controllers that `d3lmpc simulate` and `d3lmpc launch` would run.

        They learn from the scenario's log or saved data, or else from a recording of its
        simulated plant. Signals are stacked as in a run's `trajectory.csv`. What they relearn
        is kept in `data.saved`. A schedule's file is read again whenever it is replaced. With
        `robot.description`, `step` returns and takes torques, and `planned_u` has accelerations.

        Args:
            path: A scenario file, or the name of a generated topology.

        Returns:
            Controllers that are ready for their first step. In a real-time scenario, `step`
            returns the input for the next step.

        Raises:
            InputError: The scenario or one of its files is wrong.
            DataError: Its data cannot serve for control.

        Example:
            >>> import numpy as np
            >>> NetworkController.from_scenario("chain").step(np.ones(128)).shape
            (64,)
        """
        with expecting(f"path must name a scenario, not {path!r}"):
            path = os.fsdecode(path)
        problem = Problem(load_scenario(path))
        group, controller = problem.group_for_run(), cls.__new__(cls)
        saved = problem.scenario.data.saved
        loop = learn(problem, group, DatasetFiles(group, saved, saved)).stepper
        controller._begin(group, loop, followers_of(problem, group))
        return controller

    def _begin(
        self, group: Group, loop: solvers.Stepper, followers: Sequence[FileFollower] = ()
    ) -> None:
        self._scheduler, self._followers = Scheduler(group), followers
        self._group, self._loop, self._steps = group, loop, 0
        self.status: list[Status] = []
        self.iterations: list[int] = []
        self.findings: list[Finding] = []
        self.planned_x: Floats | None = None
        self.planned_u: Floats | None = None
        self.margins: Floats = np.zeros(group.of_states.size)

    def __getstate__(self) -> dict[str, Any]:
        linked = {key: vars(self)[key] for key in ("_group", "_loop", "_scheduler", "_followers")}
        return vars(self) | dict.fromkeys(linked) | {"_loop": pickling.dumps(linked)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state | pickle.loads(state["_loop"]))

    def step(
        self,
        x: ArrayLike,
        reference: ArrayLike | None = None,
        *,
        schedule: Mapping[str, ArrayLike] | None = None,
        applied: ArrayLike | None = None,
    ) -> Floats:
        """Answer one measurement.

        Args:
            x: All subsystems' measured signals, like a row of the data. NaN or a mask marks a
                missing one. A mapping or a frame's row may give them by name or heading.
            reference: All subsystems' set-points from the next state on. A vector holds until it
                is replaced. A matrix has a row for x(k+1), x(k+2), ..., and its last row is held.
                One that is short or not finite gives a warning, and the last good one holds.
            schedule: Values over time by entry, as `{"s4.d0": [...], "s4.x0.price": [...]}`. The
                first is for the next reading, or for the input that this call returns. The last is
                held until the entry is replaced. A bad entry gives a warning, as a reference does.
            applied: The inputs that really acted from the last reading up to this one. NaN marks
                one that was as commanded.

        Returns:
            The inputs to apply now, or with a delay from the next step on. They are finite and
            within their limits.

        Raises:
            InputError: `x` or `applied` has the wrong length, or the solver cannot follow a
                reference or a schedule.
        """
        group, step = self._group, self._steps
        state = as_row(by_names(x, group, "x"), group.of_measured.size, "x")
        if applied is not None:
            acted = as_row(by_names(applied, group, "applied"), group.of_inputs.size, "applied")
            if isinstance(self._loop, TorqueLoop):
                acted = self._loop.as_accelerations(acted)
            self._loop.applied.put_all(step - 1, acted)
        for follower in self._followers:
            follower.update(step)
        if reference is not None:
            follow(group, reference, step)
        if schedule is not None:
            offer(self._scheduler, schedule, step, group.settings.delay)
        commands = self._loop.step(state)
        self._steps += 1
        self.status = [Status(status) for status in commands.status]
        self.iterations = commands.iterations.tolist()
        self.findings = list(commands.findings)
        self.planned_x, self.planned_u = commands.planned_x, commands.planned_u
        if commands.margins is not None:
            self.margins = commands.margins
        return commands.u.copy()

    def relearn(self, subsystem: int | str) -> None:
        """Probe a subsystem's neighbourhood during the next steps, and learn it again.

        Those that probe have the status `EXCITING`. The outcome is logged. The step after the
        last probe also does the learning, and so takes longer than the others.

        Args:
            subsystem: Its number, or its name in the scenario.

        Raises:
            InputError: There is no such subsystem, or no `dither` to probe with.
        """
        name = name_of(self._group.network, subsystem, "relearn")
        require_feature("relearning", self._group.settings)
        assert isinstance(self._loop, InProcessLoop)
        self._loop.controller.relearn(name)
