"""The trajectories that a set of subsystems can follow while all others rest.

They come from an exact Hankel matrix, with the G of the paper's Theorem 2 and Lemma 3
eliminated, or from A and B.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse

from d3lmpc_core.errors import DataError
from d3lmpc_core.identification.hankel import Hankel
from d3lmpc_core.identification.recording import Recording
from d3lmpc_core.numerics.arrays import Floats, stack
from d3lmpc_core.problem.network import Network

# Directions of the data weaker than this, relative to the strongest, are rounding error.
_RANK_TOLERANCE = 1e-10
# The largest error, as a share of the signals, with which data still count as exact.
_EXACT = 1e-8


@dataclass(frozen=True, eq=False)
class Behaviour:
    """x(t + 1) = later[t] @ (u(0), ..., u(H - 1), x(0)), stacked over `names`.

    Signals are in multiples of `state_unit` and `input_unit`.
    """

    names: Sequence[str]
    later: Floats
    state_unit: Floats
    input_unit: Floats
    # Orthonormal rows that span the recorded causes: the above, then the resting signals.
    seen: Floats | None = None
    figures: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of_model(
        cls,
        network: Network,
        names: Sequence[str],
        a: scipy.sparse.csr_array,
        b: scipy.sparse.csr_array,
        horizon: int,
    ) -> "Behaviour":
        """From the blocks that `names` have in the whole network's `a` and `b`."""
        x, u = (
            np.concatenate([layout.indices(name) for name in names])
            for layout in (network.layout("states"), network.layout("inputs"))
        )
        # Units that balance the model keep decisions on rank independent of the user's units.
        own_a, (state_unit, _) = scipy.linalg.matrix_balance(
            a[x][:, x].toarray(), permute=False, separate=True
        )
        own_b = b[x][:, u].toarray() / state_unit[:, None]
        strength = np.abs(own_b).max(axis=0)
        input_unit = 1 / np.where(strength > 0, strength, 1.0)
        causes = np.eye(horizon * len(u) + len(x))
        *inputs, state = np.split(causes, len(u) * np.arange(1, horizon + 1))
        later = [state := own_a @ state + (own_b * input_unit) @ now for now in inputs]
        return cls(names, np.array(later), state_unit, input_unit)

    @classmethod
    def of_patch(
        cls,
        network: Network,
        name: str,
        recordings: Mapping[str, Recording],
        horizon: int,
        locality: int,
    ) -> "Behaviour":
        """Theorem 2: from the signals of one subsystem's patch and of the ring around it."""
        patch, ring = network.patch(name, locality), network.ring(name, locality)
        return _from_hankel(network, name, patch, ring, recordings, horizon)

    @classmethod
    def of_network(
        cls, network: Network, recordings: Mapping[str, Recording], horizon: int
    ) -> "Behaviour":
        """Lemma 3: from one Hankel matrix of all signals."""
        return _from_hankel(network, None, list(network.names), [], recordings, horizon)


def _from_hankel(
    network: Network,
    owner: str | None,
    names: list[str],
    ring: list[str],
    recordings: Mapping[str, Recording],
    horizon: int,
) -> Behaviour:
    who, everyone = owner or "the network", names + ring
    for name in everyone:
        if network.sizes[name].disturbances:
            raise DataError(f"{name} has a measured disturbance, which needs the solver fast")
    hankel = Hankel(network, everyone, recordings, horizon + 1)
    # The paper's plant is linear, so signals count from zero and not from their operating point.
    x_centre = stack(recordings[name].centre()[0] for name in everyone)
    u_centre = stack(recordings[name].centre()[1] for name in everyone)
    x = hankel.measured + x_centre / hankel.measured_std
    u = hankel.inputs + u_centre / hankel.input_std
    # Windows of equal size keep the early ones of a growing run above the rounding of the late.
    size = np.abs(x).max(axis=(1, 2), initial=0.0)
    x, u = (signals[size > 0] / size[size > 0, None, None] for signals in (x, u))

    of_states = network.layout("states", names)
    n, m = of_states.size, network.layout("inputs", names).size
    causes = np.hstack([_flat(p) for p in (u[:, :, :m], x[:, :1, :n], x[:, :-1, n:], u[:, :, m:])])
    effects, (windows, unknowns) = _flat(x[:, 1:, :n]), causes.shape
    # Only a window to spare shows that the span is complete, and that the data are exact.
    if windows <= unknowns and _rank(causes) == windows:
        raise DataError(
            f"{who} has too few samples: its {hankel.samples} give {windows} windows of "
            f"{horizon + 1}, and it needs up to {unknowns + 1}; "
            f"record {unknowns + 1 - windows} more in a row, or raise data.samples"
        )
    left, strengths, seen = np.linalg.svd(causes, full_matrices=False)
    rank = int((strengths > _RANK_TOLERANCE * strengths[0]).sum())
    left, strengths, seen = left[:, :rank], strengths[:rank], seen[:rank]

    explained = left.T @ effects
    noise = float(np.linalg.norm(effects - left @ explained) / np.linalg.norm(effects))
    _require_exact(who, noise)
    # A patch's matrix also fits couplings that skip the graph, but its columns would not agree.
    for name in [owner] if owner else names:
        incoming = np.concatenate(
            [hankel.of_measured.indices(j) for j in network.incoming(name, 1)]
        )
        before = np.hstack([x[:, 0, incoming], u[:, 0, hankel.of_inputs[name]]])
        after = x[:, 1, of_states[name]]
        missed = after - before @ np.linalg.lstsq(before, after, rcond=None)[0]
        _require_exact(name, float(np.linalg.norm(missed) / np.linalg.norm(x[:, 1, incoming])))

    given = causes[:, : horizon * m + n]
    others = np.setdiff1d(np.arange(n), of_states.indices(owner) if owner else np.arange(n))
    if _rank(given) - _rank(x[:, 0, others]) < given.shape[1] - len(others):
        raise not_excited(who, names)
    later = (explained.T / strengths) @ seen[:, : given.shape[1]]
    return Behaviour(
        names,
        later.reshape(horizon, n, -1),
        hankel.measured_std[:n],
        hankel.input_std[:m],
        seen,
        {"samples": hankel.samples, "condition": strengths[0] / strengths[-1], "noise": noise},
    )


def _require_exact(who: str, error: float) -> None:
    if error > _EXACT:
        raise DataError(
            f"the signals of {who} miss a linear plant on this graph by {error:.1e} of their size, "
            f"and the paper's method bears {_EXACT:g}; noise, offsets, hidden states and "
            "couplings beyond the graph need the solver fast"
        )


def not_excited(who: str, names: Sequence[str]) -> DataError:
    listed = ", ".join(names[:12]) + ", ..." * (len(names) > 12)
    return DataError(
        f"the signals of {who} do not vary independently; "
        f"add its own random dither to each input of {listed}"
    )


def _flat(windows: Floats) -> Floats:
    return windows.reshape(len(windows), windows.shape[1] * windows.shape[2])


def _rank(matrix: Floats) -> int:
    strengths = np.linalg.svd(matrix, compute_uv=False) if matrix.size else np.zeros(1)
    return int((strengths > _RANK_TOLERANCE * strengths[0]).sum())
