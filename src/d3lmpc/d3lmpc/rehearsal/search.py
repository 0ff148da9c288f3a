"""Looks for the settings with which a loop rehearses best."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from d3lmpc.offline import solvers
from d3lmpc.rehearsal.settings import SEARCH, VERDICT
from d3lmpc.rehearsal.simulator import LoopSimulator
from d3lmpc.rehearsal.verdict import Rehearsal, Verdict
from d3lmpc.scenario.size import largest_regression
from d3lmpc_core.errors import InputError
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.capabilities import (
    GIVEN_THE_MODEL,
    require_solver_can,
    require_terminal_set,
)
from d3lmpc_core.problem.group import Group
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.objective import Objective
from d3lmpc_core.problem.settings import Settings

# The values that are tried for each key of `controller`, and those that the search starts from.
LADDERS: dict[str, Sequence[Any]] = {
    "history": (0, 1, 2, 3, 4, 6),
    "terminal": ("none", "tail"),
    "move_suppression": (0.0, 1.0, 10.0, 100.0, 1000.0),
    "observer_gain": (0.02, 0.05, 0.1, 0.25),
    "locality": (0, 1, 2, 3, 4, 6),
    "horizon": (3, 5, 10, 20, 40),
}
# The keys that make a loop gentler than its weights, with values that are gentle indeed.
GENTLE: dict[str, Any] = {"move_suppression": 100.0, "observer_gain": 0.05}
_START: dict[str, Any] = {"history": 1, "terminal": "none", "locality": 2, "horizon": 5}
_START |= {key: getattr(Settings, key) for key in GENTLE}


def value_of(settings: Settings, key: str) -> Any:
    """As a scenario gives it."""
    return settings.free_horizon if key == "horizon" else getattr(settings, key)


def changed(settings: Settings, **keys: Any) -> Settings:
    if "horizon" in keys:
        keys["horizon"] += settings.horizon - settings.free_horizon
    return replace(settings, **keys)


@dataclass(eq=False)
class Trial:
    """`failure` says why the data or the loop rule these settings out. Else the figures hold."""

    settings: Settings
    failure: str | None = None
    # The kind of error, if they could not even be learned.
    refusal: type[InputError] | None = None
    # The score on each model that the log allows, as far as it was worth running them.
    costs: list[float] = field(default_factory=list)
    # Their geometric mean, so that each model has the same say however costly it is. It is
    # measured against the best trial so far: see `Search.cost_beside`.
    cost: float = math.inf
    # Those that all controllers together receive in a step.
    messages: float = math.inf
    verdict: Verdict | None = None


class Search:
    """Changes one of the `free` keys at a time, for as long as that helps."""

    def __init__(
        self,
        rehearsal: Rehearsal,
        network: Network,
        objectives: Mapping[str, Objective],
        recordings: Mapping[str, Recording],
        on_trial: Callable[[], None],
    ) -> None:
        self._rehearsal, self.network = rehearsal, network
        self._objectives, self._recordings, self._on_trial = objectives, recordings, on_trial
        self.trials: dict[Settings, Trial] = {}

    @property
    def cheapest(self) -> Trial | None:
        return min(self.trials.values(), key=lambda trial: trial.cost, default=None)

    def choose(self, given: Settings, free: Collection[str]) -> Trial | None:
        """The trial that does best over the models that the log allows. None if all fail.

        A fair margin against wrong gains comes before that, and fewer messages after it.
        """
        ladders = {key: self.ladder(given, key) for key in LADDERS if key in free}
        start = {
            key: _START[key] if _START[key] in ladders[key] else ladders[key][-1] for key in ladders
        }
        if "locality" in ladders and not self._rehearsal.has_setpoints:
            # A limit that saturates the near inputs needs the far ones, and no hop short of them
            # shows a gain. From above, each hop that is needed shows a loss.
            start["locality"] = ladders["locality"][-1]
        best = self._first_that_settles(changed(given, **start), ladders)
        if best is None:
            return None
        self._descend(best, ladders)
        return self._soundest(ladders)

    def alternatives(self, trial: Trial, key: str) -> list[Trial]:
        """The trials one rung below and above this one, on the ladder of `key`."""
        ladder = self.ladder(trial.settings, key)
        place = ladder.index(value_of(trial.settings, key))
        values = ladder[max(place - 1, 0) : place] + ladder[place + 1 : place + 2]
        return [self.trial(changed(trial.settings, **{key: value})) for value in values]

    def cure(self, given: Settings) -> dict[str, Any] | None:
        """The first change of one key, or else of two, with which the loop passes."""
        history, locality, horizon, suppression = (
            [{key: value} for value in self.ladder(given, key) if value > value_of(given, key)]
            for key in ("history", "locality", "horizon", "move_suppression")
        )
        tail = [{"terminal": "tail"}] * (
            given.terminal == "none" and "tail" in self.ladder(given, "terminal")
        )
        changes = [*history[:1], *tail, *locality[:1], *horizon, *history[1:3], *suppression[:3]]
        changes += [one | other for one in history[:3] for other in tail + locality[:1]]
        for change in changes:
            if self._judged(Trial(changed(given, **change))).failure is None:
                return change
        return None

    def trial(self, settings: Settings) -> Trial:
        if settings in self.trials:
            return self.trials[settings]
        best = self.cheapest
        trial = self.trials[settings] = Trial(settings)
        if (simulator := self._learn(trial)) is None:
            return trial
        if verdict := self._rehearsal.failure(simulator):
            trial.verdict, trial.failure = verdict, verdict.fault
            return trial
        group, spent = simulator.group, 0
        partners = np.array([len(group.partners[name]) - 1 for name in group.members])
        for run in self._rehearsal.noisy_runs(simulator):
            trial.costs.append(self._rehearsal.score(simulator, run))
            trial.cost, count = self.cost_beside(trial, best), len(trial.costs)
            if count == 1:
                # Each iteration is two broadcasts to the partners.
                trial.messages = float(2 * run.iterations.mean(axis=0) @ partners)
            spent += int(run.iterations.max(axis=1).sum())
            hopeless = best is not None and count > 1 and trial.cost > SEARCH.hopeless * best.cost
            if hopeless or spent / count * (count + 1) > SEARCH.iterations:
                break
        return trial

    def cost_beside(self, trial: Trial, other: Trial | None) -> float:
        """On the scale of the `other`'s cost, by the models that both were run on."""
        if not trial.costs or math.inf in trial.costs:
            return math.inf
        own = _logarithms(trial.costs)
        if other is None or not other.costs or math.inf in other.costs:
            return float(np.exp(own.mean()))
        both = min(len(trial.costs), len(other.costs))
        ratios = own[:both] - _logarithms(other.costs[:both])
        # Where a model puts a limit barely within reach, chance moves the cost tenfold. So in a
        # job of limits, settings are better only if they are so on most models.
        ratio = np.median(ratios) if self._rehearsal.has_only_limits else ratios.mean()
        return other.cost * float(np.exp(ratio))

    def _judged(self, trial: Trial) -> Trial:
        """The trial with its whole verdict, as `check` gives it."""
        if (simulator := self._learn(trial)) is not None:
            trial.verdict = self._rehearsal.verdict(simulator)
            trial.failure = trial.verdict.fault
        return trial

    def _learn(self, trial: Trial) -> LoopSimulator | None:
        """Trials keep no controllers, which for a large network would fill the memory."""
        self._on_trial()
        group, learned = Group(self.network, self._objectives, trial.settings), None
        try:
            largest_regression(self.network, trial.settings)
            if trial.settings.solver not in GIVEN_THE_MODEL:
                learned = solvers.from_data(group, self._recordings)
            simulator = LoopSimulator(group, self._recordings, learned)
        except InputError as error:
            trial.failure, trial.refusal = str(error), type(error)
            return None
        return simulator

    def ladder(self, given: Settings, key: str) -> list[Any]:
        values = list(LADDERS[key])
        if key == "history":
            values = [value for value in values if value < max(self._rehearsal.model.order, 2)]
        if key == "history" and given.accelerations:
            # A drive's speed is filtered, and so is not the state. What that costs shows only on a
            # long move, which a log near one pose cannot rehearse.
            values.remove(0)
        if key == "observer_gain" and not (given.offset_free or given.guards_limits):
            values = [Settings.observer_gain]
        if key == "move_suppression" and not self._rehearsal.has_setpoints:
            values = [value for value in values if value <= SEARCH.economic_suppression]
        if key == "locality":
            names = self.network.names
            reach = [sum(len(self.network.outgoing(i, hops)) for i in names) for hops in values]
            values = [v for k, v in enumerate(values) if k == 0 or reach[k] > reach[k - 1]]
        return [value for value in values if self._allowed(changed(given, **{key: value}))]

    def _allowed(self, settings: Settings) -> bool:
        try:
            require_solver_can(settings)
            for name in self.network.names if settings.has_terminal_set else ():
                require_terminal_set(
                    name, self._objectives[name], self.network.sizes[name], settings
                )
        except InputError:
            return False
        return True

    def _first_that_settles(
        self, start: Settings, ladders: Mapping[str, Sequence[Any]]
    ) -> Trial | None:
        def values(key: str) -> list[Any]:
            """From the start upwards, then downwards."""
            ladder, first = list(ladders.get(key, [value_of(start, key)])), value_of(start, key)
            return ladder[ladder.index(first) :] + ladder[: ladder.index(first)][::-1]

        def candidates() -> Iterator[Settings]:
            gentle = {key: value for key, value in GENTLE.items() if value in ladders.get(key, ())}
            reaches = [
                {},
                gentle,
                *({key: value} for key in ("locality", "horizon") for value in values(key)[1:]),
            ]
            for reach in reaches:
                for history in values("history"):
                    for terminal in values("terminal"):
                        yield changed(start, history=history, terminal=terminal, **reach)

        trials = map(self.trial, candidates())
        return next((trial for trial in trials if trial.failure is None), None)

    def _descend(self, best: Trial, ladders: Mapping[str, Sequence[Any]]) -> None:
        for _ in range(SEARCH.rounds):
            before = best
            for key, ladder in ladders.items():
                start, place = best, ladder.index(value_of(best.settings, key))
                for values in (ladder[:place][::-1], ladder[place + 1 :]):
                    for value in values if best is start else ():
                        trial = self.trial(changed(start.settings, **{key: value}))
                        if self._rehearsal.equal_cost * trial.cost < best.cost:
                            best = trial
                        # Some suppression only adds lag, where more ends the swings.
                        elif key != "move_suppression" or trial.cost > SEARCH.hopeless * best.cost:
                            break
            if best is before:
                break

    def _soundest(self, keys: Collection[str]) -> Trial | None:
        """The favourite is judged once none of its alternatives has taken its place."""
        judged, narrow = 0, list[Trial]()
        while judged < SEARCH.verdicts and (trial := self._favourite()) is not None:
            if narrow and trial.cost > SEARCH.price_of_margin * narrow[0].cost:
                break
            for key in keys if len(self.trials) < SEARCH.trials else ():
                self.alternatives(trial, key)
            if self._favourite() is not trial:
                continue
            judged += 1
            if self._judged(trial).failure is None and trial.verdict is not None:
                if trial.verdict.margin >= VERDICT.fair_margin:
                    return trial
                narrow.append(trial)
        return narrow[0] if narrow else None

    def _favourite(self) -> Trial | None:
        """Of the trials that are yet to be judged."""
        left = [t for t in self.trials.values() if t.failure is None and t.verdict is None]
        limit = self._rehearsal.equal_cost * min((trial.cost for trial in left), default=0.0)
        good = [trial for trial in left if trial.cost <= limit]
        most = SEARCH.equal_messages * min((trial.messages for trial in good), default=0.0)
        return min((t for t in good if t.messages <= most), key=_simplicity, default=None)


def _simplicity(trial: Trial) -> tuple[int, int, float]:
    return trial.settings.locality, trial.settings.history, trial.cost


def _logarithms(costs: Sequence[float]) -> Floats:
    return np.asarray(np.log(np.maximum(costs, 1e-300)))
