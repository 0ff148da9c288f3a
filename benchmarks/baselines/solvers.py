"""OSQP, QPALM and DAQP in closed loop. Each is set up once, and a step does only what it must."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np
import osqp
import scipy.sparse

from benchmarks.baselines.program import Programs
from benchmarks.runs import Row
from d3lmpc_core.numerics.arrays import Floats

_MOST_ITERATIONS = 20_000
_TOLERANCES = (3e-4, 5e-4, 1e-3, 2e-3, 5e-3, 1e-2, 2e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7)
_SHARED_CHOICES = {
    # A step starts from the last solution as it is, from that a step later, or from nothing.
    "start": ("last", "shifted", "cold"),
    "drop": (0.0, 1e-5, 1e-4, 3e-4),
    "form": ("condensed", "sparse"),
}


class Answer(NamedTuple):
    u: Floats
    iterations: int


class Baseline(ABC):
    # The values that each setting may take. A search begins at the first of each.
    choices: ClassVar[dict[str, tuple[Any, ...]]]
    # Changes to those first values that suit heavy weights. A search tries them too.
    starts: ClassVar[tuple[Row, ...]] = ()
    most_unknowns: ClassVar[float] = math.inf
    # Whether some settings end the process, so that each trial needs its own.
    may_crash: ClassVar[bool] = False

    def __init__(self, programs: Programs, settings: Row) -> None:
        own = dict(settings)
        self._condensed, self._start = own.pop("form") == "condensed", own.pop("start")
        drop, eps = own.pop("drop"), own.pop("eps")
        self._program = programs.condensed(drop) if self._condensed else programs.sparse()
        self._low, self._high = self._program.low.copy(), self._program.high.copy()
        self._bounds_move = not self._condensed or self._program.shift is not None
        self._set_up(own | {"eps_abs": eps, "eps_rel": eps, "max_iter": _MOST_ITERATIONS})

    def step(self, x: Floats, step: int | None = None) -> Answer:
        program = self._program
        moved = program.from_state @ x
        if not self._condensed:
            self._low[: len(x)] = self._high[: len(x)] = moved
        elif program.shift is not None:
            shift = program.shift @ x
            np.subtract(program.low, shift, self._low)
            np.subtract(program.high, shift, self._high)
        z, iterations = self._solve(moved)
        u = np.minimum(np.maximum(z[: len(program.u_min)], program.u_min), program.u_max)
        return Answer(u, iterations)

    @abstractmethod
    def _set_up(self, options: Row) -> None: ...

    @abstractmethod
    def _solve(self, linear: Floats) -> tuple[Floats, int]:
        """With this linear term in the condensed form, and with the new bounds if they move."""


class Osqp(Baseline):
    choices: ClassVar = {
        "rho": (3.0, 0.1, 0.5, 1.0, 1.4, 2.0, 5.0, 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, 1e4),
        "alpha": (1.4, 1.0, 1.2, 1.6, 1.8),
        "eps": _TOLERANCES,
        "check_termination": (5, 1, 2, 3, 4, 10, 25),
        "scaling": (0, 10),
        # Iterations between changes of rho, or 0 for none.
        "adaptive_rho_interval": (0, 10, 25, 50),
    } | _SHARED_CHOICES
    starts: ClassVar = (
        {"scaling": 10, "adaptive_rho_interval": 25, "rho": 1.0, "alpha": 1.6},
        {"rho": 30.0, "alpha": 1.6},
        {"rho": 1e3, "alpha": 1.6},
    )

    def _set_up(self, options: Row) -> None:
        program, wrapper = self._program, osqp.OSQP()
        wrapper.setup(
            scipy.sparse.triu(program.hessian, format="csc"),
            np.zeros(program.hessian.shape[0]),
            program.rows,
            self._low,
            self._high,
            verbose=False,
            check_dualgap=False,
            warm_starting=self._start != "cold",
            adaptive_rho=options["adaptive_rho_interval"] > 0,
            **options,
        )
        # On a small problem the Python wrapper takes longer than the solver inside it.
        self._solver = wrapper._solver

    def _solve(self, linear: Floats) -> tuple[Floats, int]:
        solver, program = self._solver, self._program
        bounds = (self._low, self._high) if self._bounds_move else (None, None)
        solver.update_data_vec(linear if self._condensed else None, *bounds)
        solver.solve()
        solution = solver.solution
        z = solution.x
        if self._start == "shifted":
            solver.warm_start(z[program.next_unknown], solution.y[program.next_row])
        return z, solver.info.iter


class SparseOsqp(Osqp):
    """With the states as unknowns, as MPC is usually given to OSQP."""

    choices: ClassVar = Osqp.choices | {
        "rho": (3.0, 0.03, 0.1, 0.3, 1.0, 10.0, 30.0, 100.0, 300.0),
        "alpha": (1.1, 1.0, 1.2, 1.4, 1.6, 1.8),
        "scaling": (10, 0),
        "adaptive_rho_interval": (10, 0, 25, 50),
        "drop": (0.0,),
        "form": ("sparse",),
    }


class Qpalm(Baseline):
    may_crash: ClassVar = True
    choices: ClassVar = {
        "sigma_init": (1e4, 20.0, 1e3, 1e5, 1e6),
        "eps": _TOLERANCES,
        "eps_in": (1e-2, 1.0, 1e-4),
        "max_rank_update": (160, 0, 20, 2000),
        "scaling": (0, 10),
        "proximal": (0, 1),
    } | _SHARED_CHOICES

    def _set_up(self, options: Row) -> None:
        # Only this part of the benchmark needs it.
        import qpalm

        program, settings = self._program, qpalm.Settings()
        data = qpalm.Data(*program.rows.shape[::-1])
        data.Q, data.A, data.q = program.hessian, program.rows, np.zeros(program.rows.shape[1])
        data.bmin, data.bmax = self._low, self._high
        options["eps_abs_in"] = options["eps_rel_in"] = options.pop("eps_in")
        # Factor the KKT matrix. Its Schur complement takes ten times as long, and more when large.
        for name, value in (options | {"verbose": 0, "factorization_method": 0}).items():
            setattr(settings, name, value)
        self._solver = qpalm.Solver(data, settings)

    def _solve(self, linear: Floats) -> tuple[Floats, int]:
        solver, program = self._solver, self._program
        if self._condensed:
            solver.update_q(linear)
        if self._bounds_move:
            solver.update_bounds(self._low, self._high)
        solver.solve(asynchronous=False, suppress_interrupt=True)
        solution = solver.solution
        z = solution.x
        if self._start == "shifted":
            solver.warm_start(z[program.next_unknown], solution.y[program.next_row])
        elif self._start == "last":
            solver.warm_start(z, solution.y)
        return z, solver.info.iter


class Daqp(Baseline):
    """A dense dual active-set method. Its effort grows with the cube of the network's size."""

    choices: ClassVar = {
        "eps": (*_TOLERANCES, 3e-2, 1e-1),
        "start": ("last", "cold"),
        "presolve": (1, 0),
        "drop": (0.0,),
        "form": ("condensed",),
    }
    # Beyond that, its matrices alone take gigabytes.
    most_unknowns: ClassVar = 5000

    def _set_up(self, options: Row) -> None:
        import daqp

        program, self._solver = self._program, daqp.Model()
        # It takes the limits of single inputs apart from the other rows, and before them.
        rows, unknowns = program.rows.tocsr(), program.hessian.shape[0]
        single = np.flatnonzero((np.diff(rows.indptr) == 1) & (rows.sum(axis=1).A1 == 1))
        inputs, first = np.unique(rows.indices[rows.indptr[single]], return_index=True)
        boxes = single[first] if len(inputs) == unknowns else single[:0]
        others = np.setdiff1d(np.arange(rows.shape[0]), boxes)
        self._order = np.concatenate([boxes, others])
        self._inactive = np.zeros(len(self._order), dtype=np.int32)
        self._solver.settings = {"primal_tol": options["eps_abs"], "presolve": options["presolve"]}
        self._solver.setup(
            program.hessian.toarray(),
            np.zeros(unknowns),
            rows[others].toarray(),
            self._high[self._order],
            self._low[self._order],
        )

    def _solve(self, linear: Floats) -> tuple[Floats, int]:
        cold = self._start == "cold" and len(self._inactive)
        changes = {"sense": self._inactive.copy()} if cold else {}
        if self._bounds_move:
            changes |= {"bupper": self._high[self._order], "blower": self._low[self._order]}
        self._solver.update(f=linear, **changes)
        z, _, _, info = self._solver.solve()
        return z, info["iterations"]


BASELINES: dict[str, type[Baseline]] = {
    "osqp": Osqp,
    "sparse osqp": SparseOsqp,
    "qpalm": Qpalm,
    "daqp": Daqp,
}
