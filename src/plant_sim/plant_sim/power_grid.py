"""A power grid simulated by ANDES, with a subsystem per governed generator."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from d3lmpc_core.errors import InputError, RunError
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from plant_sim.plant import SimulatedPlant, tree_network

_LONGEST_SUBSTEP = 0.05
# ANDES's own tolerance would hide a small input altogether.
_TOLERANCE = 1e-6


class PowerGrid(SimulatedPlant):
    """A generator's states are its frequency (mHz), its electrical power (% of its rating) and its
    angle from the centre of inertia (degrees), each less its value in the power flow.

    Its input is its governor's auxiliary power, and its load is drawn at the nearest of the case's
    loads, both in % of its rating. The graph is the shortest tree between the generators.
    """

    def __init__(self, case: Path, period: float, parameters: Mapping[str, float]) -> None:
        """`parameters` replace the case's, by names such as TGOV1.VMIN."""
        self._case, self._period, self._parameters = case, period, parameters
        system = _load(case, parameters)
        generators = _governed(system, case)
        buses = [system.SynGen.get("bus", generator) for generator in generators]
        distances = nx.empty_graph(len(buses))
        for j, reach in enumerate(_reactances(system, buses)):
            others = ((i, bus) for i, bus in enumerate(buses[:j]) if bus in reach)
            distances.add_weighted_edges_from((i, j, reach[bus]) for i, bus in others)
        links = nx.minimum_spanning_tree(distances).edges
        self.network = tree_network([Size(3, 1)] * len(buses), links)
        self.x0 = np.zeros(3 * len(buses))

    def motion(self) -> "_Motion":
        return _Motion(_load(self._case, self._parameters), self._case, self._period)


class _Motion:
    def __init__(self, system: Any, case: Path, period: float) -> None:
        self._system, self._substeps = system, math.ceil(period / _LONGEST_SUBSTEP - 1e-9)
        self._substep = period / self._substeps
        if not system.PFlow.run():
            raise InputError(f"{case}: its power flow does not converge")
        system.TDS.config.tol, system.TDS.config.tstep = _TOLERANCE, self._substep
        with np.errstate(all="ignore"):
            system.TDS.init()

        governors = _governed(system, case)
        self._generators, self._governors = list(governors), list(governors.values())
        rating = self._each("Sn") / system.config.mva
        self._percent = rating / 100
        self._auxiliary = self._percent * [self._auxiliary_gain(g) for g in self._governors]
        self._millihertz = 1e3 * self._each("fn")
        self._load_of = self._load_matrix()
        self._conductances = system.PQ.Req.v.copy()
        self._rest = self._signals()

    def start(self, state: Floats) -> None:
        with np.errstate(all="ignore"):
            self._system.TDS.reinit()

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        system = self._system
        for governor, value in zip(self._governors, self._auxiliary * u, strict=True):
            model = system.TurbineGov.idx2model(governor)
            model.paux0.v[model.idx2uid(governor)] = value
        system.PQ.Req.v[:] = self._conductances + self._load_of @ load
        # Stepping by hand also leaves out the faults and trips that the case schedules.
        for _ in range(self._substeps):
            system.TDS.h = system.TDS.deltat = self._substep
            system.dae.t += self._substep
            with np.errstate(all="ignore"):
                solved = system.TDS.itm_step()
            if not solved:
                raise RunError("the simulated grid has collapsed: ANDES finds no solution")
        return self._signals() - self._rest

    def _each(self, name: str) -> Floats:
        return np.array(self._system.SynGen.get(name, self._generators), dtype=np.float64)

    def _signals(self) -> Floats:
        angles = self._each("delta")
        angles -= np.average(angles, weights=self._each("M"))
        frequency, power = self._millihertz * self._each("omega"), self._each("Pe") / self._percent
        return np.column_stack([frequency, power, np.degrees(angles)]).ravel()

    def _auxiliary_gain(self, governor: Any) -> float:
        """Some governors sum their signals before the droop's gain, and so in units of speed."""
        model = self._system.TurbineGov.idx2model(governor)
        if not hasattr(model, "pref") or not (power := model.get("pref0", governor)):
            return 1.0
        return float(model.get("pref", governor) / power)

    def _load_matrix(self) -> Floats:
        """From the subsystems' loads to the conductances of the case's."""
        system, loads = self._system, self._system.PQ
        matrix = np.zeros((loads.n, len(self._generators)))
        buses = [system.SynGen.get("bus", generator) for generator in self._generators]
        for k, reach in enumerate(_reactances(system, buses)):
            near = [n for n in range(loads.n) if loads.u.v[n] and loads.bus.v[n] in reach]
            if near:
                nearest = min(near, key=lambda n: reach[loads.bus.v[n]])
                matrix[nearest, k] = self._percent[k] / loads.v.v[nearest] ** 2
        return matrix


def stock_case(name: str) -> Path:
    """One of the cases that come with ANDES, such as kundur/kundur_full.xlsx."""
    andes = _andes()
    try:
        return Path(andes.get_case(name))
    except FileNotFoundError:
        known = ", ".join(sorted(path.name for path in Path(andes.get_case("", False)).iterdir()))
        raise InputError(f"plant.case: ANDES has no case {name}; its folders are {known}") from None


def _andes() -> Any:
    try:
        import andes
    except ImportError:
        raise InputError('plant.kind: andes needs ANDES: pip install "d3lmpc[andes]"') from None
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    return andes


def _load(case: Path, parameters: Mapping[str, float]) -> Any:
    andes = _andes()
    if not case.is_file():
        raise InputError(f"plant.file: there is no file {case}")
    # PSS/E keeps the machines in a file of their own.
    machines = case.with_suffix(".dyr")
    further = {"addfile": str(machines)} if case.suffix == ".raw" and machines.exists() else {}
    try:
        system = andes.load(str(case), setup=False, no_output=True, default_config=True, **further)
    except Exception as error:  # Each of its readers fails with errors of its own.
        raise InputError(f"{case}: ANDES cannot read it: {error}") from None
    if system is None:
        raise InputError(f"{case}: ANDES cannot read it; it takes xlsx, json, and raw with dyr")
    for key, value in parameters.items():
        name, _, parameter = key.partition(".")
        model = system.models.get(name)
        if model is None or not model.n or parameter not in model.num_params:
            raise InputError(f"plant.parameters: {case.name} has no numeric parameter {key}")
        model.num_params[parameter].v = [value] * model.n
    if not system.setup():
        raise InputError(f"{case}: ANDES cannot set it up; `andes run` on it tells why")
    return system


def _governed(system: Any, case: Path) -> dict[Any, Any]:
    """Each generator in service whose governor takes auxiliary power, with that governor."""
    governors = {
        generator: governor
        for model in system.TurbineGov.models.values()
        if any(
            "paux" in (v.e_str or "") for key, v in model.cache.all_vars.items() if key != "paux"
        )
        for governor, generator, on in zip(model.idx.v, model.syn.v, model.u.v, strict=True)
        if on and system.SynGen.get("u", generator)
    }
    if not governors:
        raise InputError(f"{case} has no generator with a governor that takes auxiliary power")
    return {g: governors[g] for g in system.SynGen.get_all_idxes() if g in governors}


def _reactances(system: Any, buses: list[Any]) -> list[dict[Any, float]]:
    """For each of `buses`, the least series reactance on the way to every other bus."""
    lines, graph = system.Line, nx.MultiGraph()
    graph.add_nodes_from(system.Bus.idx.v)
    for start, end, x, on in zip(lines.bus1.v, lines.bus2.v, lines.x.v, lines.u.v, strict=True):
        if on:
            graph.add_edge(start, end, weight=abs(x))
    return [nx.single_source_dijkstra_path_length(graph, bus) for bus in buses]
