"""A linear plant, and its JSON file."""

import json
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, Ints
from d3lmpc_core.problem.network import Network, Size
from d3lmpc_core.problem.user_values import as_numbers
from plant_sim.plant import SimulatedPlant
from plant_sim.sampling import Rates, sampled

_KEYS = ("A", "B", "x0", "state_dims", "input_dims")
_LONGEST_EPISODE = 60
# An unstable plant's episode ends before its state has grown so many times.
_GROWTH = 30.0


@dataclass(frozen=True, eq=False)
class LinearPlant(SimulatedPlant):
    """x+ = a x + b (u - load), from x0."""

    network: Network
    a: scipy.sparse.csr_array
    b: scipy.sparse.csr_array
    x0: Floats
    sensed: Ints | None = None
    # The equations in continuous time, if `a` and `b` were sampled from them.
    rates: Rates | None = None

    @classmethod
    def from_rates(cls, network: Network, rates: Rates, x0: Floats) -> "LinearPlant":
        return cls(network, *sampled(*rates), x0, rates=rates)

    def without(self, edges: Iterable[tuple[str, str]], still: Collection[str]) -> "LinearPlant":
        """This plant with these edges cut, and with the subsystems `still` standing still.

        An edge is taken for a spring or a line, which acts by the difference across it. So where
        the sizes agree, a subsystem sees its own state in place of its former neighbour's.
        """
        a, b = (matrix.tolil() for matrix in (self.rates or (self.a, self.b))[:2])
        layout = (self.whole or self.network).layout("states")
        for source, driven in edges:
            rows, columns = layout[driven], layout[source]
            block, a[rows, columns] = a[rows, columns].toarray(), 0.0
            if block.shape[0] == block.shape[1]:
                a[rows, rows] = a[rows, rows].toarray() + block
        for rows in (layout[name] for name in still):
            a[rows], b[rows] = 0.0, 0.0
            a[rows, rows] = np.eye(rows.stop - rows.start) * (self.rates is None)
        a, b = scipy.sparse.csr_array(a), scipy.sparse.csr_array(b)
        if self.rates is not None:
            a, b = sampled(*self.rates._replace(a=a, b=b))
        return self._with(a=a, b=b)

    def motion(self) -> "LinearPlant":
        """Its state is all that there is, so one copy serves every run."""
        return self

    def start(self, state: Floats) -> None:
        pass

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        return np.asarray(self.a @ state + self.b @ (u - load))

    def episode_start(self, random: np.random.Generator) -> Floats:
        return random.uniform(-1, 1, len(self.x0))

    def longest_episode(self) -> int:
        x, length = self.episode_start(np.random.default_rng(0)), 1
        while length < _LONGEST_EPISODE and np.abs(x := self.a @ x).max() < _GROWTH:
            length += 1
        return length

    @classmethod
    def from_matrices(
        cls, a: Floats, b: Floats, x0: Floats, state_dims: list[int], input_dims: list[int]
    ) -> "LinearPlant":
        """The graph is read off the blocks of `a`, and `b` must be block-diagonal."""
        n, m, count = sum(state_dims), sum(input_dims), len(state_dims)
        if len(input_dims) != count:
            raise InputError(f"state_dims lists {count} subsystems, input_dims {len(input_dims)}")
        if not m:
            raise InputError("input_dims gives no subsystem an input")
        for key, value, shape in (("A", a, (n, n)), ("B", b, (n, m)), ("x0", x0, (n,))):
            if value.shape != shape:
                raise InputError(
                    f"{key} has shape {value.shape}, but state_dims and input_dims call for {shape}"
                )
            if not np.isfinite(value).all():
                raise InputError(f"{key} has an entry that is not a finite number")
        of_state, of_input = (np.repeat(np.arange(count), d) for d in (state_dims, input_dims))
        for row, column in zip(*np.nonzero(b), strict=True):
            if of_state[row] != of_input[column]:
                raise InputError(
                    f"B[{row}][{column}] lets an input of s{of_input[column]} drive "
                    f"s{of_state[row]}; B must be block-diagonal, so merge the two"
                )
        rows, columns = np.nonzero(a)
        edges = sorted(set(zip(of_state[columns], of_state[rows], strict=True)))
        sizes = {f"s{i}": Size(state_dims[i], input_dims[i]) for i in range(count)}
        network = Network(sizes, [(f"s{j}", f"s{i}") for j, i in edges])
        return cls(network, scipy.sparse.csr_array(a), scipy.sparse.csr_array(b), x0)

    @classmethod
    def from_json(cls, text: str, path: Path) -> "LinearPlant":
        try:
            content = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not JSON: {error}") from None
        try:
            if not isinstance(content, dict):
                raise InputError(f"expected an object with the keys {', '.join(_KEYS)}")
            for key in _KEYS:
                if key not in content:
                    raise InputError(f"the key {key} is missing")
            if unknown := content.keys() - set(_KEYS):
                raise InputError(f"unknown key {min(unknown)}; the keys are {', '.join(_KEYS)}")
            a, b, x0 = (as_numbers(content[key], key) for key in _KEYS[:3])
            dims = _dims(content, "state_dims", 1), _dims(content, "input_dims", 0)
            return cls.from_matrices(a, b, x0, *dims)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None


def _dims(content: dict[str, Any], key: str, least: int) -> list[int]:
    dims = as_numbers(content[key], key)
    whole = np.isfinite(dims).all() and (dims == dims.round()).all()
    if dims.ndim != 1 or not dims.size or not whole or dims.min() < least:
        raise InputError(f"{key} must be a list of whole numbers, each at least {least}")
    return [int(dim) for dim in dims]
