"""The least-squares problem that gives one subsystem's responses over its patch."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from d3lmpc_core.errors import DataError, NotLocalizableError
from d3lmpc_core.identification.predictor import Predictor, too_few_samples
from d3lmpc_core.numerics.arrays import Floats, Ints, Mask, block_diagonal, triangular_factor
from d3lmpc_core.problem.cost_roots import CostRoots
from d3lmpc_core.problem.coupling import Coupling, weighted_sums
from d3lmpc_core.problem.dimensions import regressor_count
from d3lmpc_core.problem.network import Network
from d3lmpc_core.problem.settings import Settings
from d3lmpc_core.solvers.fast.tail import Tail, TailLaw, with_last_input
from d3lmpc_core.solvers.fast.tuning import RESPONSES

# Entries this far below the largest of their response are rounding error.
_NEGLIGIBLE = 1e-11


class Attempt(NamedTuple):
    """Responses in units of the data's standard deviation, indexed [time, signal, response]."""

    x: Floats
    u: Floats
    # The standard errors of x.
    errors: Floats
    # The root of each one's cost, and its largest signal.
    size: Floats
    largest: Floats
    leak: float
    proven_leak: float
    # For each of the owner's inputs, the standard error of its effect as a share of that effect.
    effect_errors: Floats


class Patch:
    """The unknowns are the patch's inputs, then the owner's extended state and its forecast."""

    def __init__(
        self,
        network: Network,
        name: str,
        predictor: Predictor,
        costs: Mapping[str, CostRoots],
        settings: Settings,
    ) -> None:
        self._network, self._name = network, name
        self._predictor, self._settings = predictor, settings
        self._names = names = network.patch(name, settings.locality)
        self._of_states = network.layout("states", names)
        self._of_inputs = network.layout("inputs", names)
        horizon, n, m = settings.horizon, self._of_states.size, self._of_inputs.size
        self._inside = np.zeros(n, dtype=np.bool_)
        for i in network.outgoing(name, settings.locality):
            self._inside[self._of_states[i]] = True

        causes = np.hstack([predictor.from_inputs, predictor.from_memory, predictor.from_forecast])
        # The responses to the forecast follow from the others, so the data are not asked of them.
        self._fitted = causes.shape[1] - len(predictor.forecast_std)
        self._forecast = len(predictor.memory_std) + np.arange(len(predictor.forecast_std))
        self.free = np.s_[len(predictor.memory_std) + len(predictor.forecast_std) :]
        self._states = causes.reshape(horizon + settings.delay, n, -1)
        self._inputs = np.eye(horizon * m, causes.shape[1]).reshape(horizon, m, causes.shape[1])
        q, r, q_terminal = (
            block_diagonal(roots) for roots in zip(*(costs[i] for i in names), strict=True)
        )
        on_states, on_inputs = (
            weighted_sums(network.couplings_on(names), kind, layout)
            for kind, layout in (("x", self._of_states), ("u", self._of_inputs))
        )
        self._q = np.vstack([q, on_states]) * predictor.state_std
        self._q_terminal = np.vstack([q_terminal, on_states]) * predictor.state_std
        self._r = np.vstack([r.reshape(m, m), on_inputs]) * predictor.input_std
        moves = np.sqrt(settings.move_suppression) * r.reshape(m, m) * predictor.input_std
        self._mixed = [own for own in network.couplings_on(names) if own.weight and not own.kind]
        self._moves = moves if settings.move_suppression else moves[:0]

    def respond(self, aim: float | None) -> Attempt:
        """Press the states at the patch's border down to about `aim`, or with None let them be."""
        predictor, settings, states = self._predictor, self._settings, self._states
        kept = self._inside | (aim is None)
        q = self._q * kept
        cost = np.vstack(
            [
                *q @ states[settings.delay : -1],
                (self._q_terminal * kept) @ states[-1],
                *self._r @ self._inputs,
                *(self._mixed_cost(own, kept) for own in self._mixed),
                *self._moves @ np.diff(self._inputs, axis=0, prepend=0.0),
            ]
        )
        insistence = np.abs(cost).max() / np.sqrt(aim or 1.0)
        escaping = insistence * states[:, ~kept].reshape(-1, states.shape[2])
        law = None
        if predictor.onward is not None:
            border = insistence * np.eye(len(kept))[~kept]
            onward = predictor.onward
            if len(self._moves):
                onward = with_last_input(onward, self._inputs[-1])
            law = TailLaw.of(onward, np.vstack([border, q]), self._r, self._moves)
            cost = np.vstack([cost, law.to_go @ onward.final])
        own = self._of_inputs.indices(self._name)
        columns, alone = _least_cost(
            np.vstack([escaping, cost]), settings.horizon, len(self._r.T), own
        )

        x, u = states @ columns, self._inputs @ columns
        largest = np.maximum(np.abs(x).max(axis=(0, 1)), np.abs(columns).max(axis=0))
        errors = self._errors(columns)
        if law is not None:
            later_x, later_u = law.follow(columns, len(kept))
            errors = np.pad(errors, [(0, len(later_x)), (0, 0), (0, 0)], mode="edge")
            x, u = np.concatenate([x, later_x]), np.concatenate([u, later_u])
            largest = np.maximum(largest, np.abs(x).max(axis=(0, 1)))
        judged = np.delete(np.arange(len(largest)), self._forecast)
        leak, proven = (
            float(((np.abs(x) - margin * errors)[:, ~kept] / largest)[..., judged].max(initial=0.0))
            for margin in (0.0, RESPONSES.leak_errors)
        )
        self._require_seen((columns / largest)[: self._fitted, judged], proven)
        on_itself = np.s_[:, self._of_states[self._name]]
        effect_errors = _relative_errors(
            (states @ alone)[on_itself], self._errors(alone)[on_itself]
        )
        effect_errors *= not predictor.is_exact
        x[:, ~kept] = errors[:, ~kept] = 0.0
        size = np.linalg.norm(cost @ columns, axis=0)
        return Attempt(x, u, errors, size, largest, leak, proven, effect_errors)

    def _mixed_cost(self, coupling: Coupling, kept: Mask) -> Floats:
        """A row for each step of the horizon. The states of step 0 are the same for all inputs."""
        predictor, horizon = self._predictor, self._settings.horizon
        on_states = coupling.row("x", self._of_states) * predictor.state_std * kept @ self._states
        on_states = np.pad(on_states[-horizon:], [(1, 0), (0, 0)])[coupling.first_step :][:horizon]
        on_inputs = coupling.row("u", self._of_inputs) * predictor.input_std @ self._inputs
        return np.asarray(np.sqrt(coupling.weight) * (on_states + on_inputs))

    def require_some_effect(self, attempt: Attempt) -> None:
        """An input whose effect is lost in the noise can be held only if others around it act."""
        errors = attempt.effect_errors
        if not (errors > RESPONSES.effect_error).any() or errors.min() <= RESPONSES.effect_error:
            return
        first = np.eye(self._states.shape[2], self._of_inputs.size)
        effects, uncertainty = self._states @ first, self._errors(first)
        for other in (name for name in self._names if name != self._name):
            own = np.s_[:, self._of_states[other], self._of_inputs[other]]
            if (_relative_errors(effects[own], uncertainty[own]) < RESPONSES.sure_error).any():
                return
        raise DataError(lost_in_noise(self._name, 0, errors[0], self._predictor.samples))

    def _errors(self, columns: Floats) -> Floats:
        """The standard errors of the states in these responses."""
        sizes = np.linalg.norm(self._predictor.sensitivity @ columns[: self._fitted], axis=0)
        return np.asarray(np.multiply.outer(self._predictor.errors, sizes))

    def _require_seen(self, columns: Floats, leak: float) -> None:
        """The rank test: each response must be a combination of recorded windows."""
        network, name = self._network, self._name
        predictor, settings = self._predictor, self._settings
        null_space = np.hstack([predictor.null_inputs, predictor.null_memory]) @ columns
        if np.abs(null_space).max(initial=0.0) < RESPONSES.unexcited:
            return
        needed = regressor_count(network, name, settings)
        if predictor.windows < needed:
            raise too_few_samples(name, predictor, predictor.windows, needed, settings)
        # What has no input cannot rest while a leak drives it, however the data were taken.
        driven = any(not network.sizes[i].inputs for i in network.sources(name, settings.locality))
        if driven and leak > RESPONSES.unexcited:
            raise NotLocalizableError(name, settings.locality, leak)
        raise DataError(
            f"the signals around {name} do not vary independently (rank {predictor.rank} of "
            f"{needed}); add its own random dither to each input of " + ", ".join(self._names)
        )

    def variances(self, attempt: Attempt) -> dict[str, Floats]:
        """The field `variances` of `Responses`."""
        predictor, settings = self._predictor, self._settings
        if predictor.is_exact:
            return {}
        free, horizon = self.free, settings.horizon
        errors = attempt.errors[settings.delay :][:horizon, :, free] / attempt.size[free]
        # An input has no effect before its time, and that is known for certain.
        begun = np.tri(horizon).repeat(errors.shape[2] // horizon, axis=1)
        variances = (errors**2 * begun[:, None]).sum(axis=2) * predictor.state_std**2
        return {i: variances[:, self._of_states[i]].copy() for i in self._names}

    def parts(self, attempt: Attempt) -> tuple[dict[str, Floats], dict[str, Floats], Tail | None]:
        """The fields `parts`, `start` and `tail` of `Responses`."""
        predictor, settings = self._predictor, self._settings
        memory, size = len(predictor.memory_std), self._network.sizes[self._name]
        x, u = (
            np.where(np.abs(signals) < _NEGLIGIBLE * attempt.largest, 0.0, signals)
            for signals in (attempt.x, attempt.u)
        )
        unit = np.concatenate(
            [predictor.memory_std, predictor.forecast_std, attempt.size[self.free]]
        )
        x *= predictor.state_std[:, None] / unit
        u *= predictor.input_std[:, None] / unit

        # A constant drift is the same response, started anew at every step.
        start = np.zeros((1, self._of_states.size, memory))
        present = np.eye(size.states, memory, settings.history * size.measured)
        start[0, self._of_states[self._name]] = present
        drift_x = np.concatenate([start, x[:-1, :, :memory]]).cumsum(axis=0)
        drift_u = u[:, :, :memory].cumsum(axis=0) - u[:, :, :memory]
        if not (predictor.follows_load(settings) or predictor.drift.any()):
            # No drift will ever come, so its responses would only be multiplied by zero.
            drift_x[:] = drift_u[:] = 0.0
        # The estimated drift holds the immediate effect of a disturbance's trend. A forecast
        # takes that back at every step, since its own changes bring it.
        for signals in (x, u):
            trend = self._forecast[len(self._forecast) - size.disturbances :]
            signals[:, :, trend] = -signals[:, :, trend].cumsum(axis=0)
        x, u = (
            np.concatenate([signals[:, :, :memory], drift, signals[:, :, memory:]], axis=2)
            for signals, drift in ((x, drift_x), (u, drift_u))
        )
        first = x[0] if settings.delay else np.pad(start[0], [(0, 0), (0, x.shape[2] - memory)])
        x, horizon = x[settings.delay :], settings.horizon

        parts, starts, later = {}, {}, {}
        for i in self._names:
            own_x, own_u = x[:, self._of_states[i]], u[:, self._of_inputs[i]]
            parts[i] = np.concatenate([*own_x[:horizon], *own_u[:horizon]])
            if any(
                not own.first_step and "x" in own.kinds for own in self._network.couplings_on([i])
            ):
                starts[i] = first[self._of_states[i]]
            if settings.has_tail:
                later[i] = np.concatenate([own_x[horizon:], own_u[horizon:]], axis=1)
        return parts, starts, Tail.of(later) if settings.has_tail else None


def _least_cost(cost: Floats, horizon: int, inputs: int, own: Ints) -> tuple[Floats, Floats]:
    """Unknowns that minimise |cost @ unknowns|, for each unit of memory, then each own input.

    Every later input answers, also within the same step. That makes the responses orthogonal in the
    cost, and with the inputs ordered latest first they all come from one QR. The second result is
    for the first step's own inputs again, now answered only from the next step on.
    """
    count, total = horizon * inputs, cost.shape[1]
    order: Ints = np.concatenate([np.arange(count)[::-1], np.arange(count, total)])
    factor = triangular_factor(cost[:, order])
    moved = count - 1 - (inputs * np.arange(horizon)[:, None] + own)
    units = np.concatenate([np.arange(count, total), moved.ravel(), moved[0]])
    free = np.concatenate(
        [np.full(total - count, count), moved.ravel(), [count - inputs] * len(own)]
    )
    columns: Floats = np.zeros((total, len(units)))
    if most := int(free.max()):
        # Back substitution leaves zero what lies below the last entry of a right-hand side.
        sides = factor[:most, units] * (np.arange(most)[:, None] < free)
        columns[:most] = blas.dtrsm(-1.0, factor[:most, :most], sides)
    columns[units, np.arange(len(units))] = 1.0
    responses, alone = np.hsplit(columns[order], [len(units) - len(own)])
    return responses, alone


def _relative_errors(effect: Floats, errors: Floats) -> Floats:
    """For each input, where its effect [time, state, input] is best known."""
    return np.asarray(1 / ((np.abs(effect) / (errors + 1e-300)).max(axis=(0, 1)) + 1e-300))


def lost_in_noise(name: str, number: int, error: float, samples: int) -> str:
    return (
        f"the effect of {name}.u{number} is lost in the noise (its standard error is "
        f"{error:.0%} of it); record more than {samples} samples, "
        "give that input more dither of its own, or lengthen the period"
    )
