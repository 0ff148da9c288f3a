"""Seeded networks with mixed limits, units and weights, and an exact solver for their steps.

The solver is DAQP on the condensed problem of the true model. It shares no code with the product.
"""

from dataclasses import dataclass

import daqp
import numpy as np
import scipy.linalg
from scipy.optimize import linprog

from d3lmpc import NetworkController
from plant_sim.linear import LinearPlant
from support.plants import excite, random_directed, swing


@dataclass
class HardProblem:
    """`own` holds each subsystem's keys, and `couplings` the keys of each coupling."""

    a: np.ndarray
    b: np.ndarray
    states: list
    inputs: list
    edges: list
    log: tuple
    x0: np.ndarray
    own: list
    couplings: list
    settings: dict

    def controller(self, **settings):
        return NetworkController(
            *(*self.log, self.edges, self.states, self.inputs),
            **{"directed": True, "offset_free": False} | self.settings | settings,
            subsystems=dict(enumerate(self.own)),
            couplings=self.couplings,
        )

    def stacked(self, key, default):
        sizes = self.inputs if key[0] in "rud" else self.states
        pairs = zip(self.own, sizes, strict=True)
        return np.concatenate([np.broadcast_to(own.get(key, default), n) for own, n in pairs])


class ExactSolver:
    """Every row is `on_plan @ (u(0..H-1), excesses) + on_start @ (x, last input)`."""

    def __init__(self, problem):
        a, b, horizon = problem.a, problem.b, problem.settings["horizon"]
        (n, m), stacked = b.shape, problem.stacked
        self.range = stacked("u_max", np.inf) - stacked("u_min", -np.inf)
        soft = np.flatnonzero(np.isfinite(stacked("x_soft", np.inf)))
        unknowns = horizon * (m + len(soft))
        x, u, excess, rest = np.eye(n + m), *np.vsplit(np.eye(unknowns), [horizon * m]), unknowns
        x, last = np.vsplit(np.pad(x, [(0, 0), (rest, 0)]), [n])
        u, excess = (np.vsplit(np.pad(own, [(0, 0), (0, n + m)]), horizon) for own in (u, excess))
        costs, limits = [], []
        for now, beyond in zip(u, excess, strict=True):
            x = a @ x + b @ now
            costs += [(x, stacked("q", 1), stacked("setpoint", 0)), (now, stacked("r", 1), 0)]
            costs.append((beyond, stacked("x_soft", np.inf)[soft], 0))
            rate = stacked("du_max", np.inf)
            limits += [
                (now, stacked("u_min", -np.inf), stacked("u_max", np.inf), 0),
                (now - last, -rate, rate, 0),
                (*_faces(problem, "u_polytope", problem.inputs, now), 0),
                (*_faces(problem, "x_polytope", problem.states, x), 1),
                (
                    x - np.eye(n)[:, soft] @ beyond,
                    stacked("x_min", -np.inf),
                    stacked("x_max", np.inf),
                    1,
                ),
            ]
            for keys in problem.couplings:
                row = _sum(problem, keys["terms"], x, now)
                costs.append((row, keys.get("weight", 0), keys.get("target", 0)))
                limits.append((row, keys.get("min", -np.inf), keys.get("max", np.inf), 1))
            last = now
        rows, weight, target = _stack(costs)
        self._hessian = rows[:, :rest].T @ (weight[:, None] * rows[:, :rest])
        self._pull, self._target, self._costed = rows[:, :rest].T * weight, target, rows[:, rest:]
        rows, *columns = _stack(limits)
        bounded = np.isfinite(columns[:2]).any(axis=0)
        self._on_plan, self._on_start = np.hsplit(rows[bounded], [rest])
        self._low, self._high, yields = (column[bounded] for column in columns)
        width = self._high - self._low
        nearer = np.minimum(np.abs(self._low), np.abs(self._high))
        self._width = np.where(np.isfinite(width), width, 2 * nearer) * yields

    def shortfall(self, x, last):
        """By what share of its width every limit on states and sums must widen to be met."""
        low, high = self._bounds(x, last)
        rows = np.column_stack(
            [np.vstack([self._on_plan, -self._on_plan]), -np.tile(self._width, 2)]
        )
        bounds = np.concatenate([high, -low])
        rows, bounds = rows[np.isfinite(bounds)], bounds[np.isfinite(bounds)]
        unit = np.append(np.resize(self.range, rows.shape[1] - 1), 1)
        size = np.abs(rows * unit).max(axis=1)
        free = [(None, None)] * (len(unit) - 1)
        least = linprog(
            np.eye(len(unit))[-1],
            rows * unit / size[:, None],
            bounds / size,
            bounds=[*free, (-1, None)],
        )
        return least.fun

    def solve(self, x, last, widening=0.0):
        """The first input of the best plan."""
        low, high = self._bounds(x, last)
        gradient = self._pull @ (self._costed @ np.concatenate([x, last]) - self._target)
        unit = np.diag(self._hessian) ** -0.5
        rows, room = self._on_plan * unit, widening * self._width
        size = np.linalg.norm(rows, axis=1)
        moved = size > 0
        plan, _, flag, _ = daqp.solve(
            unit[:, None] * self._hessian * unit,
            unit * gradient,
            rows[moved] / size[moved, None],
            ((high + room)[moved] / size[moved]).clip(max=1e30),
            ((low - room)[moved] / size[moved]).clip(min=-1e30),
            primal_tol=1e-10,
            iter_limit=100_000,
        )
        return (plan * unit)[: len(last)] if flag > 0 else None

    def _bounds(self, x, last):
        start = self._on_start @ np.concatenate([x, last])
        return self._low - start, self._high - start


def _faces(problem, key, sizes, signals):
    pairs = zip(problem.own, sizes, strict=True)
    faces = [np.reshape(own.get(key, []), (-1, size + 1)) for own, size in pairs]
    normals = scipy.linalg.block_diag(*(own[:, :-1] for own in faces))
    return normals @ signals, -np.inf, np.concatenate([own[:, -1] for own in faces])


def _sum(problem, terms, x, u):
    row = 0
    for signal, factor in terms.items():
        name, own = signal.split(".")
        sizes, signals = (problem.states, x) if own[0] == "x" else (problem.inputs, u)
        row = row + factor * signals[sum(sizes[: int(name[1:])]) + int(own[1:])]
    return row[None]


def _stack(parts):
    rows = np.vstack([part[0] for part in parts])
    columns = (
        np.concatenate([np.broadcast_to(part[k], len(part[0])) for part in parts])
        for k in range(1, len(parts[0]))
    )
    return rows, *columns


def random_problem(seed):
    """Each signal has a unit from 1e-3 to 1e3, and q/r lies from 0.01 to 100,000."""
    random = np.random.default_rng([21, seed])
    count, kind = random.integers(3, 11), random.choice(["chain", "ring", "tree", "random"])
    plant = random_directed(seed, count) if seed % 2 else swing(count, kind, seed)
    network, ratio = plant.network, 10 ** random.uniform(-2, 5)
    of_x, of_u = network.layout("states"), network.layout("inputs")
    x_unit, u_unit = (10 ** random.uniform(-3, 3, layout.size) for layout in (of_x, of_u))
    used = {key for key in ("rate", "box", "soft", "faces", "sum", "gap") if random.random() < 0.4}

    own = []
    for name in network.names:
        x, u = x_unit[of_x[name]], u_unit[of_u[name]]
        most, reach = random.uniform(0.3, 1, len(u)), random.uniform(0.3, 0.9, len(x))
        weight = ratio * 10 ** random.uniform(-0.5, 0.5, len(x))
        weight[1:] = np.where(random.random(len(x) - 1) < 0.5, weight[1:], min(ratio, 1))
        keys = {
            "q": weight / x**2,
            "r": 10 ** random.uniform(-0.5, 0.5, len(u)) / u**2,
            "setpoint": random.uniform(-1.2, 1.2) * np.eye(len(x))[0] * x,
            "u_min": -most * u,
            "u_max": most * u,
        }
        if "rate" in used:
            keys["du_max"] = random.uniform(0.2, 0.8) * most * u
        if used & {"box", "soft"}:
            keys |= {"x_min": -reach * x, "x_max": reach * x}
        if "soft" in used and ("box" not in used or random.random() < 0.5):
            keys["x_soft"] = 10 ** random.uniform(1, 3) * max(ratio, 1) / x**2
        if "faces" in used:
            keys["x_polytope"] = [[*random.normal(size=len(x)) / x, 0.8]]
            keys["u_polytope"] = [[*1 / u, 0.7 * most.sum()]]
        own.append(keys)

    edges = [(network.position[j], network.position[i]) for j, i in network.graph.edges]
    couplings = []
    for i, j in sorted({tuple(sorted(edge)) for edge in edges}):
        for key, signal, sign, units, layout in (
            ("sum", "u0", 1, u_unit, of_u),
            ("gap", "x0", -1, x_unit, of_x),
        ):
            if key in used and random.random() < 0.7:
                first, second = 1 / units[layout.starts[[i, j]]]
                terms = {f"s{i}.{signal}": sign * first, f"s{j}.{signal}": second}
                most, weight = random.uniform(0.4, 0.8), random.choice([0, 0, 2])
                weight *= ratio if key == "gap" else 1
                couplings.append({"terms": terms, "min": -most, "max": most, "weight": weight})

    _, x, u = excite(plant, samples=1200, episode=30, seed=seed)
    return HardProblem(
        a=x_unit[:, None] * plant.a.toarray() / x_unit,
        b=x_unit[:, None] * plant.b.toarray() / u_unit,
        states=[size.states for size in network.sizes.values()],
        inputs=[size.inputs for size in network.sizes.values()],
        edges=edges,
        log=(np.split(x * x_unit, 40), np.split(u * u_unit, 40)),
        x0=random.choice([0, 0.2, 0.5]) * random.uniform(-1, 1, of_x.size) * x_unit,
        own=own,
        couplings=couplings,
        settings={"horizon": int(random.integers(3, 11)), "locality": int(random.integers(3))},
    )


def masses_problem(limited, ratio, count=10):
    """Masses on springs, with set-points beyond their limits on inputs, and on `limited`."""
    links = 0.5 * (np.eye(count, k=1) + np.eye(count, k=-1))
    springs = links - np.diag(links.sum(axis=1) + 0.4)
    a = np.kron(np.eye(count), [[1, 0.2], [0, 0.7]]) + np.kron(springs, [[0, 0], [0.2, 0]])
    b = np.kron(np.eye(count), [[0], [0.4]])
    plant = LinearPlant.from_matrices(a, b, np.zeros(2 * count), [2] * count, [1] * count)
    goals = np.random.default_rng(0).uniform(0.3, 1.2, count)
    goals[::3] *= -1
    keys = {"q": [ratio, 1], "u_min": -0.5, "u_max": 0.5}
    if limited == "states":
        keys |= {"x_min": [-0.6, -np.inf], "x_max": [0.6, np.inf]}
    couplings = []
    if limited in ("sum", "gap"):
        signal, sign, most = ("u0", 1, 0.4) if limited == "sum" else ("x0", -1, 0.3)
        terms = ({f"s{i}.{signal}": sign, f"s{i + 1}.{signal}": 1} for i in range(count - 1))
        couplings = [{"terms": own, "min": -most, "max": most} for own in terms]
    edges = [(i, j) for i in range(count) for j in np.flatnonzero(links[i])]
    own = [keys | {"setpoint": [goal, 0]} for goal in goals]
    log = excite(plant, episode=400)[1:]
    return HardProblem(
        a, b, [2] * count, [1] * count, edges, log, plant.x0, own, couplings, {"horizon": 10}
    )
