"""A causal multi-step predictor of one subsystem's patch, from its local Hankel matrix.

The patch's states at time t are regressed on what came before: the recent past, the patch's
inputs, and the signals of the ring around it. A measured disturbance may also act at once, as a
load does on a meter. On clean data this is the subspace of the paper's Theorem 2, and on noisy data
the nearest causal one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.diagnosis import Diagnosis, ShortHistoryError
from d3lmpc_core.identification.free_motion import cruising, standing
from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording, intermittent_signal
from d3lmpc_core.identification.settings import IDENTIFICATION
from d3lmpc_core.identification.shared_disturbances import copies_around, own_part
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.numerics.nested_fit import NestedFit, nested_fit
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings


def too_few_samples(
    name: str, predictor: "Predictor", windows: int, needed: int, settings: Settings
) -> DataError:
    cure = f"record {needed - windows} more in a row, and several times as many if they are noisy"
    return DataError(
        f"{name} has too few samples: its {predictor.samples} give {windows} windows of "
        f"{settings.depth}, and it needs up to {needed}; {predictor.intermittent or cure}"
    )


@dataclass(frozen=True, eq=False)
class PatchModel:
    """z+ = a z + b u while the ring rests. z is the patch's extended state, led by its states."""

    a: Floats
    b: Floats
    # z at the end of the horizon, from the patch's inputs, then ξ and f as in `Predictor`.
    final: Floats


@dataclass(frozen=True, eq=False)
class Predictor:
    """x(1..L) = from_memory ξ + from_inputs u + from_forecast f while the ring rests, with
    L = horizon + delay.

    x is the patch's states and u its inputs from time `delay` on, both stacked by time. ξ is the
    owner's extended state. f holds the changes of its disturbances at the times 1..L, and then for
    each the immediate effect of a change alone. All are in units of their standard deviation.
    """

    from_memory: Floats
    from_inputs: Floats
    from_forecast: Floats
    state_std: Floats
    input_std: Floats
    memory_std: Floats
    forecast_std: Floats
    # The owner's change of state in one step from the operating point, in its own units.
    drift: Floats
    # The root mean square error of one step, as a share of the standard deviation.
    noise: float
    # The same for the owner alone, as a share of the error of predicting no change.
    error_share: float
    samples: int
    windows: int
    rank: int
    condition: float
    # The parts of ξ and u along directions that the data never took.
    null_memory: Floats
    null_inputs: Floats
    # The standard error of x[t, k] is errors[t, k] |sensitivity @ (u, ξ)|.
    errors: Floats
    sensitivity: Floats
    # Its first step alone, to go on with past the horizon. Only under `terminal: tail`.
    onward: PatchModel | None
    # Why it has fewer windows than unknowns, if that is for values that are missing.
    intermittent: str = ""

    @property
    def is_exact(self) -> bool:
        return self.noise < IDENTIFICATION.exact

    def follows_load(self, settings: Settings) -> bool:
        """Whether the owner estimates its load. Clean data give plans no bias to take out."""
        return settings.offset_free or (
            settings.guards_limits and self.noise > IDENTIFICATION.clean
        )


class Regression:
    """The regressors and targets of one subsystem, with regressors in order of time."""

    def __init__(
        self, network: Network, name: str, recordings: Mapping[str, Recording], settings: Settings
    ) -> None:
        self.name, self.settings = name, settings
        self.network, self.recordings = network, recordings
        patch, ring = network.patch(name, settings.locality), network.ring(name, settings.locality)
        self.hankel = hankel = Hankel(network, patch + ring, recordings, settings.depth, settings)
        self._size = network.sizes[name]
        self._copies = copies_around(hankel, network, patch + ring, name)
        self.states = _first(hankel, network, patch)
        self._patch_measured = network.layout("measured", patch).size
        self.inputs = np.arange(sum(network.sizes[i].inputs for i in patch))
        self.own_states = np.searchsorted(self.states, _first(hankel, network, [name]))

        # Number each (time, signal) that is a regressor. The constant is column 0. At each time the
        # disturbances come first, since they explain the states of that same time.
        past, times = settings.history, settings.depth - 1
        signals = np.arange(hankel.of_measured.size + hankel.of_inputs.size)
        disturbances = np.setdiff1d(
            signals[: hankel.of_measured.size], _first(hankel, network, patch + ring)
        )
        others = np.setdiff1d(signals, disturbances)
        at_time = [np.append(disturbances, others)] * (past + 1)
        at_time += [np.append(disturbances, np.setdiff1d(others, self.states))] * (times - past - 1)
        at_time += [disturbances]
        starts = np.cumsum([1, *map(len, at_time)])
        self._column: Ints = np.zeros((times + 1, len(signals)), dtype=np.int64)
        self.known = starts[past + 1 : -1] + len(disturbances)
        # Each column lies together in memory, as LAPACK wants it.
        self.regressors: Floats = np.empty((self.known[-1], hankel.windows)).T
        self.regressors[:, 0] = 1.0
        for t, (used, start, end) in enumerate(zip(at_time, starts, starts[1:], strict=False)):
            self._column[t, used] = np.arange(start, end)
            hankel.at(t, used, out=self.regressors.T[start:end])
        later = np.empty((times - past, len(self.states), hankel.windows))
        for t, own in enumerate(later, past + 1):
            hankel.at(t, self.states, out=own)
        self.targets: Floats = later.transpose(2, 0, 1)

    def coefficients(self, windows: slice = slice(None)) -> NestedFit:
        """Least-squares weights [time, state, regressor], and the directions that the data took."""
        regressors, targets = self.regressors[windows], self.targets[windows]
        if not len(regressors):
            cure = self.intermittent() or "record longer episodes, or shorten controller.horizon"
            raise DataError(
                f"{self.name} and its neighbours have no {self.settings.depth} complete samples "
                f"in a row; {cure}"
            )
        priors = self._past_noise()
        if not self.settings.accelerations:
            return _fit_with(priors, regressors, targets, self.known)
        priors.append(self._as_rows(standing(self.hankel, self.settings)))
        weights = _fit_with(priors, regressors, targets, self.known).weights[0]
        steady = cruising(
            self.hankel,
            self.settings,
            len(self.inputs),
            lambda own: weights @ self._as_rows(own)[0].T,
        )
        return _fit_with([*priors, self._as_rows(steady)], regressors, targets, self.known)

    def _past_noise(self) -> list[tuple[Floats, Floats]]:
        """Regressors and targets that keep the weights of the older samples small."""
        if not (past := self.settings.history):
            return []
        older = self._column[past - 1].max()
        rows = IDENTIFICATION.past_noise * np.eye(older, self.regressors.shape[1], 1)
        return [(rows, np.zeros((older, *self.targets.shape[1:])))]

    def _as_rows(self, motions: Floats) -> tuple[Floats, Floats]:
        """Regressors and targets, from windows indexed [motion, time, signal]."""
        rows = np.zeros((len(motions), self.regressors.shape[1]))
        rows[:, self._column[self._column > 0]] = motions[:, self._column > 0]
        return rows, motions[:, self.settings.history + 1 :, self.states]

    def held_back_errors(self) -> tuple[float, float]:
        """The error on the last windows of a fit to the others, over that of predicting no change.

        It is the root mean square over the owner's states and the horizon, or NaN if the windows
        are too few. Nothing beats no change where a log ends at rest, so the second figure, which
        is the one to judge by, compares with the whole log's change if that is larger.
        """
        tested = int(IDENTIFICATION.held_back * self.hankel.windows)
        # Windows overlap, so those next to the tested ones would give their samples away.
        fitted = self.hankel.windows - tested - (self.settings.depth - 1)
        if min(tested, fitted) < 1:
            return np.nan, np.nan
        errors, changes = self._squared_errors(self.coefficients(slice(fitted)).weights)
        error, change = errors[-tested:].mean(axis=0), changes[-tested:].mean(axis=0)
        return _share(error, change), _share(error, np.maximum(change, changes.mean(axis=0)))

    def intermittent(self) -> str:
        names = self.network.sources(self.name, self.settings.locality)
        return intermittent_signal(self.network, {name: self.recordings[name] for name in names})

    def require_trust(self, predictor: Predictor) -> None:
        """Refuse data that are too few, out of step, short of a state, or unpredictable."""
        name, settings = self.name, self.settings
        # Only exact data can do with fewer windows than unknowns, if they pass the rank test.
        windows, needed = self.regressors.shape
        if windows < needed and (settings.history or not predictor.is_exact):
            raise too_few_samples(name, predictor, windows, needed, settings)
        if predictor.error_share > IDENTIFICATION.small_error:
            fit = Diagnosis(self.network, name, self.recordings, settings.history)
            for remedy in fit.remedies():
                if remedy.grave:
                    raise (ShortHistoryError if remedy.of_history else DataError)(remedy.text)
            if (error := self.held_back_errors()[1]) >= 1:
                raise DataError(
                    f"{name} cannot be predicted: on held-back data its error is {error:.0%} of "
                    f"that of predicting no change; record more than {self.hankel.samples} "
                    "samples, with more dither"
                )

    def unchecked_predictor(self) -> Predictor:
        hankel = self.hankel
        fit = self.coefficients()
        weights, rank = fit.weights, fit.rank
        memory, memory_std = self._memory()
        first = self.settings.history + self.settings.delay
        inputs = self._column[first:-1, hankel.of_measured.size + self.inputs].ravel()

        stacked = weights.reshape(-1, weights.shape[2])
        freedom = np.maximum(hankel.windows - np.minimum(self.known, rank), 1)
        errors = np.sqrt(fit.squares / freedom[:, None])
        # With no window to spare a fit is perfect, and only the earlier times tell of the noise.
        errors = np.maximum.accumulate(errors)
        noise = errors[0]
        state_std = hankel.measured_std[self.states]
        constant = weights[0, :, 0]
        chance = IDENTIFICATION.significant * noise / np.sqrt(freedom[0])
        real = np.abs(constant) > np.maximum(chance, IDENTIFICATION.exact)

        error_share = _share(*np.mean(self._squared_errors(weights[:1]), axis=1))
        weights, recorded = self._apart_from_copies(weights, memory)
        units = np.arange(len(recorded))[:, None] == inputs
        from_memory = weights @ memory
        changes, from_forecast = self._forecast(weights, from_memory)
        onward = None
        if self.settings.has_tail:
            causes = np.hstack([units, memory, changes])
            onward = self._onward(
                weights, causes, np.dstack([weights @ units, from_memory, from_forecast])
            )
        own_std = hankel.measured_std[hankel.of_measured[self.name]][self._size.states :]
        return Predictor(
            from_memory=np.concatenate(from_memory),
            from_inputs=stacked[:, inputs],
            from_forecast=np.concatenate(from_forecast),
            state_std=state_std,
            input_std=hankel.input_std[self.inputs],
            memory_std=memory_std,
            forecast_std=np.tile(own_std, len(weights) + 1),
            drift=(constant * real * state_std)[self.own_states],
            noise=float(noise.max()),
            error_share=error_share,
            samples=hankel.samples,
            windows=hankel.windows,
            rank=rank,
            condition=fit.condition,
            null_memory=fit.null_space @ recorded,
            null_inputs=fit.null_space[:, inputs],
            errors=errors,
            sensitivity=fit.sensitivity(np.hstack([units, recorded])),
            onward=onward,
            intermittent=self.intermittent() if np.less(*self.regressors.shape) else "",
        )

    def _apart_from_copies(self, weights: Floats, memory: Floats) -> tuple[Floats, Floats]:
        """Weights in which the owner's copy of a shared disturbance has only its own effect, and
        the memory as the data show it, with all copies moving together."""
        if not self._copies:
            return weights, memory
        apart, recorded = weights.copy(), memory.copy()
        present = self._column[self.settings.history, self.states[self.own_states]]
        for copies in (self._column[:, signals] for signals in self._copies):
            apart[:, :, copies[:, 0]] = own_part(weights, copies, self.own_states, present)
            recorded[copies[:, 1:]] = memory[copies[:, :1]]
        return apart, recorded

    def _forecast(self, weights: Floats, from_memory: Floats) -> tuple[Floats, Floats]:
        """The regressors that each entry of a forecast sets, and its effect [time, state, entry].

        A smooth disturbance hardly shows what a change at one time does. So a change is taken to
        have its immediate effect, and then to act as a present value that is held.
        """
        past, size, length = self.settings.history, self._size, len(weights)
        own, count = self.hankel.of_measured.indices(self.name)[size.states :], size.disturbances
        at_once = weights[0][:, self._column[past + 1, own]]
        onward = weights[:-1, :, self._column[past, self.states]] @ at_once
        alone = np.concatenate([at_once[None], onward])
        held = from_memory[:-1, :, past * size.measured + size.states + np.arange(count)]
        change = alone + np.pad(held, [(1, 0), (0, 0), (0, 0)])
        regressors = np.zeros((weights.shape[2], length + 1, count))
        effects = np.zeros((length, len(self.states), length + 1, count))
        for t in range(length):
            regressors[self._column[past + 1 + t :, own], t, np.arange(count)] = 1.0
            effects[t:, :, t] = change[: length - t]
        effects[:, :, -1] = alone
        return regressors.reshape(len(regressors), -1), effects.reshape(*alone.shape[:2], -1)

    def _onward(self, weights: Floats, causes: Floats, states: Floats) -> PatchModel:
        """The patch's extended state is its states, its disturbances, then its past by time.

        `causes` are the regressors that each cause sets, and `states` what follows from it.
        """
        past, n = self.settings.history, len(self.states)
        disturbances = np.setdiff1d(np.arange(self._patch_measured), self.states)
        own_inputs = self.hankel.of_measured.size + self.inputs
        # The signals of one time, of which the present lacks the inputs.
        signals = np.concatenate([self.states, disturbances, own_inputs])
        now, width = self._patch_measured, len(signals)
        columns = np.concatenate([self._column[t, signals] for t in range(past, -1, -1)])

        # One step maps (present, inputs, past) to (present, past).
        step = np.zeros((now + past * width, len(columns)))
        step[:n] = weights[0][:, columns]
        step[:n, n:now] += weights[0][:, self._column[past + 1, disturbances]]
        step[n:now, n:now] = np.eye(now - n)
        step[now:] = np.eye(past * width, len(columns))
        is_input = np.s_[now:width]

        path = causes[self._column[:, signals]]
        path[past + 1 :, :n] = states
        final = np.vstack([path[-1, :now], *path[-1 - past : -1][::-1]])
        return PatchModel(np.delete(step, is_input, axis=1), step[:, is_input], final)

    def _squared_errors(self, weights: Floats) -> tuple[Floats, Floats]:
        """By window and state of the owner: those of the weights, and of predicting no change."""
        own = self.own_states
        actual = self.targets[:, : len(weights), own]
        predicted = (weights[:, own] @ self.regressors.T).transpose(2, 0, 1)
        present = self.hankel.at(self.settings.history, self.states[own]).T[:, None]
        return ((actual - predicted) ** 2).sum(axis=1), ((actual - present) ** 2).sum(axis=1)

    def _memory(self) -> tuple[Floats, Floats]:
        """The regressors that each entry of the owner's extended state sets, and its std."""
        hankel, past = self.hankel, self.settings.history
        measured, inputs = (
            hankel.of_measured.indices(self.name),
            hankel.of_inputs.indices(self.name),
        )
        committed = past + self.settings.delay
        columns = np.concatenate(
            [
                self._column[: past + 1, measured].ravel(),
                self._column[:committed, hankel.of_measured.size + inputs].ravel(),
            ]
        )
        memory = np.zeros((self.regressors.shape[1], len(columns)))
        memory[columns, np.arange(len(columns))] = 1.0
        # A measured disturbance is expected to keep its present value.
        for k in range(self._size.states, self._size.measured):
            memory[self._column[past:, measured[k]], past * len(measured) + k] = 1.0
        std = [
            np.tile(hankel.measured_std[measured], past + 1),
            np.tile(hankel.input_std[inputs], committed),
        ]
        return memory, np.concatenate(std)


def _fit_with(
    priors: Sequence[tuple[Floats, Floats]], regressors: Floats, targets: Floats, known: Ints
) -> NestedFit:
    """Each row of the `priors` weighs as much as all the data."""
    if not priors:
        return nested_fit(regressors, targets, known)
    size = np.sqrt(len(regressors))
    fit = nested_fit(
        np.vstack([regressors, *(size * rows for rows, _ in priors)]),
        np.concatenate([targets, *(size * wanted for _, wanted in priors)]),
        known,
    )
    # The added rows are not data, so their errors do not count.
    misses = fit.weights @ regressors.T - targets.transpose(1, 2, 0)
    return fit._replace(squares=(misses**2).sum(axis=2))


def _share(errors: Floats, changes: Floats) -> float:
    moved = changes > 0
    return float(np.sqrt((errors[moved] / changes[moved]).mean())) if moved.any() else np.nan


def _first(hankel: Hankel, network: Network, names: Sequence[str]) -> Ints:
    """The columns of these subsystems' states, which come before their disturbances."""
    layout, sizes = hankel.of_measured, network.sizes
    return np.array([layout[i].start + k for i in names for k in range(sizes[i].states)])
