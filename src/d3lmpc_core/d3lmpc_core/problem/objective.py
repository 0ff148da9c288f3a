"""One subsystem's cost and limits."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from d3lmpc_core.errors import InputError
from d3lmpc_core.numerics.arrays import Floats, Ints, stack
from d3lmpc_core.problem.entries import LIFTED, Entry, as_schedule, values_at
from d3lmpc_core.problem.network import Size
from d3lmpc_core.problem.user_values import (
    as_numbers,
    as_polytope,
    as_reference,
    as_vector,
    as_weight,
)

HOLD = "hold"


def is_hold(value: Any) -> bool:
    return isinstance(value, str) and value == HOLD


@dataclass(frozen=True, eq=False)
class Objective:
    """Minimise |x - setpoint|²_Q + |u - u_target|²_R + x_price'x + u_price'u within boxes, rates
    and polytopes.

    A polytope has a row [a, b] for each face a x <= b. Where `x_soft` is finite, a state may leave
    its box at that weight times the excess squared. Each entry of the `schedule` has a row
    [step, value] for each of its changes, by rising step. Build one with `Objective.of`.
    """

    q: Floats
    r: Floats
    q_terminal: Floats
    setpoint: Floats
    x_price: Floats
    u_price: Floats
    # Empty if none is given. It is then zero, or under `offset_free` the steady input.
    u_target: Floats
    x_min: Floats
    x_max: Floats
    x_soft: Floats
    # Infinite for a state that keeps no margin.
    x_risk: Floats
    u_min: Floats
    u_max: Floats
    du_max: Floats
    x_polytope: Floats
    u_polytope: Floats
    # Where it `holds`, this serves only until an input has been applied.
    u_safe: Floats
    holds: bool
    # For each input that commands a position, the number of that state. -1 for any other.
    u_position: Ints
    # Whether its joints' set-point is yet to be the pose in which they are first read.
    keeps_pose: bool
    # The input in force when control begins; empty if that is not known.
    u_start: Floats
    schedule: Mapping[Entry, Floats]

    @classmethod
    def of(cls, name: str, size: Size, **given: Any) -> "Objective":
        """Check and expand numbers, lists and matrices. None stands for the default.

        A `reference` gives all the set-points' entries as rows [step, set-point].
        """
        known = {"reference", *(field.name for field in fields(cls))} - {"holds"}
        unknown = given.keys() - known
        if unknown:
            raise InputError(f"{name}: unknown cost or limit {min(unknown)}")
        values = {key: value for key, value in given.items() if value is not None}
        n, m = size.states, size.inputs

        def vector(key: str, length: int, default: float) -> Floats:
            return as_vector(values.get(key, default), length, f"{key} of {name}", default)

        def optional(key: str) -> Floats:
            is_given = as_numbers(values.get(key, []), key).size
            return vector(key, m, 0.0) if is_given else np.zeros(0)

        rows = as_reference(values.get("reference", []), n, f"reference of {name}")
        schedule = {Entry("setpoint", k): rows[:, [0, k + 1]] for k in range(n) if len(rows)}
        q = as_weight(values.get("q", 1.0), n, f"q of {name}", definite=False)
        u_min, u_max = vector("u_min", m, -np.inf), vector("u_max", m, np.inf)
        u_start, u_safe = optional("u_start"), np.clip(np.zeros(m), u_min, u_max)
        if holds := is_hold(values.get("u_safe")):
            u_safe = u_start.clip(u_min, u_max) if len(u_start) else u_safe
        elif "u_safe" in values:
            u_safe = vector("u_safe", m, 0.0)
        objective = cls(
            q=q,
            r=as_weight(values.get("r", 1.0), m, f"r of {name}", definite=True),
            q_terminal=as_weight(values.get("q_terminal", q), n, f"q_terminal of {name}", False),
            setpoint=vector("setpoint", n, 0.0),
            x_price=vector("x_price", n, 0.0),
            u_price=vector("u_price", m, 0.0),
            u_target=optional("u_target"),
            x_min=vector("x_min", n, -np.inf),
            x_max=vector("x_max", n, np.inf),
            x_soft=vector("x_soft", n, np.inf),
            x_risk=vector("x_risk", n, np.inf),
            schedule=schedule | as_schedule(values.get("schedule", {}), name, size),
            u_start=u_start,
            u_min=u_min,
            u_max=u_max,
            du_max=vector("du_max", m, np.inf),
            x_polytope=as_polytope(values.get("x_polytope", []), n, f"x_polytope of {name}"),
            u_polytope=as_polytope(values.get("u_polytope", []), m, f"u_polytope of {name}"),
            u_safe=u_safe,
            holds=holds and m > 0,
            u_position=vector("u_position", m, -1.0).astype(np.int64),
            keeps_pose=bool(values.get("keeps_pose")),
        )
        objective._check_limits(name)
        return objective

    def as_lists(self) -> dict[str, Any]:
        """Keyword arguments with which `of` rebuilds this objective."""
        lists = {key: own.tolist() for key, own in vars(self).items() if hasattr(own, "tolist")}
        schedule = {str(entry): rows.tolist() for entry, rows in self.schedule.items()}
        lists |= {"schedule": schedule, "keeps_pose": self.keeps_pose}
        return lists | ({"u_safe": HOLD} if self.holds else {})

    @property
    def commands_position(self) -> bool:
        return bool((self.u_position >= 0).any())

    @property
    def is_bumpless(self) -> bool:
        """Whether it keeps the input of a running plant until it has a plan."""
        return len(self.u_start) > 0 or self.commands_position

    def finite_limits(self, box: Floats | None = None) -> tuple[Floats, Floats]:
        """The limits as normals @ (x, u) <= bounds, those of x first. `box` replaces that of x."""
        n, m = len(self.q), len(self.r)
        x, u = np.vsplit(np.eye(n + m), [n])
        low, high = (self.x_min, self.x_max) if box is None else box
        of_x, of_u = self.x_polytope, self.u_polytope
        normals = np.vstack([x, -x, of_x[:, :-1] @ x, u, -u, of_u[:, :-1] @ u])
        bounds = stack([high, -low, of_x[:, -1], self.u_max, -self.u_min, of_u[:, -1]])
        return normals[np.isfinite(bounds)], bounds[np.isfinite(bounds)]

    @property
    def limits_states(self) -> bool:
        scheduled = any(entry.field in ("x_min", "x_max") for entry in self.schedule)
        return scheduled or bool(
            len(self.x_polytope) or np.isfinite([self.x_min, self.x_max]).any()
        )

    @property
    def hard_box(self) -> tuple[Floats, Floats]:
        """`x_min` and `x_max` without the soft ones."""
        soft = np.isfinite(self.x_soft)
        return np.where(soft, -np.inf, self.x_min), np.where(soft, np.inf, self.x_max)

    def in_force(self, entry: Entry, steps: Floats) -> Floats:
        """An entry's value at each of these steps. A forecast is NaN where there is none."""
        own = np.nan if entry.field == "forecast" else getattr(self, entry.field)[entry.number]
        if entry not in self.schedule:
            return np.full(len(steps), own)
        values = values_at(self.schedule[entry], steps, own)
        if entry.field not in LIFTED:
            return values
        return np.minimum(values, own) if LIFTED[entry.field] > 0 else np.maximum(values, own)

    def _check_limits(self, name: str) -> None:
        for kind, low, high in (("x", self.x_min, self.x_max), ("u", self.u_min, self.u_max)):
            if (low > high).any():
                k = np.argmax(low > high)
                raise InputError(
                    f"{name}.{kind}{k}: {kind}_min ({low[k]:g}) is above {kind}_max ({high[k]:g})"
                )
        for key in ("du_max", "x_soft"):
            if (getattr(self, key) <= 0).any():
                raise InputError(f"{key} of {name} must be positive")
        if ((self.x_risk <= 0) | ((self.x_risk >= 1) & np.isfinite(self.x_risk))).any():
            raise InputError(f"x_risk of {name} is a share of the steps, between 0 and 1")
        faces = self.u_polytope
        outside_box = (self.u_safe < self.u_min) | (self.u_safe > self.u_max)
        if outside_box.any() or (faces[:, :-1] @ self.u_safe > faces[:, -1]).any():
            raise InputError(
                f"the safe input of {name}, {self.u_safe.tolist()}, is outside its limits; "
                "set u_safe to an admissible input"
            )
        if len(faces := self.x_polytope):
            # Slow to import, and few scenarios need it.
            from scipy.optimize import linprog

            box = np.column_stack(self.hard_box)
            if linprog(np.zeros(len(box)), faces[:, :-1], faces[:, -1], bounds=box).status == 2:
                raise InputError(f"no state of {name} meets both x_polytope and x_min, x_max")
