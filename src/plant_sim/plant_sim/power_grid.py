"""A power grid simulated by ANDES, with a subsystem per governed generator."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from d3lmpc_core.errors import InputError, RunError
from d3lmpc_core.extras import install_command
from d3lmpc_core.numerics.arrays import Floats
from d3lmpc_core.problem.network import Size
from plant_sim.plant import SimulatedPlant, tree_network

_LONGEST_SUBSTEP = 0.05
# ANDES's own tolerance would hide a small input altogether.
_TOLERANCE = 1e-6


class PowerGrid(SimulatedPlant):
    """A generator's states are its frequency (mHz), its electrical power (% of its rating) and its
    angle from the centre of inertia (degrees), each less its value in the power flow.

    Its input is its governor's auxiliary power: what the turbine adds in the steady state, at a
    fixed speed. Its load is drawn beside the nearest of the case's loads. Both are in % of its
    rating. The graph is the shortest tree between the generators.
    """

    def __init__(self, case: Path, period: float, parameters: Mapping[str, float]) -> None:
        """`parameters` replace the case's, by names such as TGOV1.VMIN."""
        self._case, self._period, self._parameters = case, period, parameters
        system = _load(case, parameters)
        generators = _governed(system, case)
        buses = [system.SynGen.get("bus", generator) for generator in generators]
        reaches = _reactances(system, buses)
        self._load_buses = [_nearest_load(system, reach) for reach in reaches]
        distances = nx.empty_graph(len(buses))
        for j, reach in enumerate(reaches):
            others = ((i, bus) for i, bus in enumerate(buses[:j]) if bus in reach)
            distances.add_weighted_edges_from((i, j, reach[bus]) for i, bus in others)
        links = nx.minimum_spanning_tree(distances).edges
        self.network = tree_network([Size(3, 1)] * len(buses), links)
        self.x0 = np.zeros(3 * len(buses))

    def motion(self) -> "_Motion":
        system = _load(self._case, self._parameters, self._load_buses)
        return _Motion(system, self._case, self._period)


class _Motion:
    def __init__(self, system: Any, case: Path, period: float) -> None:
        """The last PQ loads of `system` are the subsystems' own."""
        self._system, self._substeps = system, math.ceil(period / _LONGEST_SUBSTEP - 1e-9)
        self._substep = period / self._substeps
        # Factorize anew each time: a motor changes the Jacobian's pattern, and KLU would crash.
        system.PFlow.config.linsolve = 1
        if not system.PFlow.run():
            raise InputError(f"{case}: its power flow does not converge")
        system.TDS.config.tol, system.TDS.config.tstep = _TOLERANCE, self._substep
        with np.errstate(all="ignore"):
            system.TDS.init()

        governors = _governed(system, case)
        self._generators, self._governors = list(governors), list(governors.values())
        rating = self._each("Sn") / system.config.mva
        self._percent = rating / 100
        self._auxiliary = self._percent / _steady_gains(system, self._governors, case)
        self._millihertz = 1e3 * self._each("fn")
        self._loads = slice(-len(governors), None)
        self._rest = self._signals()

    def start(self, state: Floats) -> None:
        with np.errstate(all="ignore"):
            self._system.TDS.reinit()

    def advance(self, state: Floats, u: Floats, load: Floats) -> Floats:
        system = self._system
        for governor, value in zip(self._governors, self._auxiliary * u, strict=True):
            model = system.TurbineGov.idx2model(governor)
            model.paux0.v[model.idx2uid(governor)] = value
        self._draw(self._percent * load)
        # Stepping by hand also leaves out the faults and trips that the case schedules.
        for _ in range(self._substeps):
            system.TDS.h = system.TDS.deltat = self._substep
            system.dae.t += self._substep
            with np.errstate(all="ignore"):
                solved = system.TDS.itm_step()
            if not solved:
                raise RunError("the simulated grid has collapsed: ANDES finds no solution")
        return self._signals() - self._rest

    def _draw(self, power: Floats) -> None:
        """As constant power, current and impedance, which ANDES weighs by the case's shares."""
        loads, own = self._system.PQ, self._loads
        loads.Ppf.v[own] = power
        loads.Ipeq.v[own] = power / loads.v0.v[own]
        loads.Req.v[own] = power / loads.v0.v[own] ** 2

    def _each(self, name: str) -> Floats:
        return np.array(self._system.SynGen.get(name, self._generators), dtype=np.float64)

    def _signals(self) -> Floats:
        angles = self._each("delta")
        angles -= np.average(angles, weights=self._each("M"))
        frequency, power = self._millihertz * self._each("omega"), self._each("Pe") / self._percent
        return np.column_stack([frequency, power, np.degrees(angles)]).ravel()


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
        raise InputError(f"plant.kind: andes needs ANDES: {install_command('andes')}") from None
    logging.getLogger("andes").setLevel(logging.CRITICAL)
    return andes


def _load(case: Path, parameters: Mapping[str, float], load_buses: Sequence[Any] = ()) -> Any:
    """The case, with an idle PQ load added at each of `load_buses`."""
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
    shares = system.PQ.config
    if not math.isclose(total := shares.p2p + shares.p2i + shares.p2z, 1, abs_tol=1e-3):
        raise InputError(f"{case}: PQ's shares p2p, p2i and p2z add up to {total:g}, not to 1")
    # The case's own PQ loads will not do, for a dynamic load switches off the one it replaces.
    for bus in load_buses:
        system.add("PQ", {"bus": bus, "Vn": system.Bus.get("Vn", bus)})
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
        for governor, generator, on in zip(model.idx.v, model.syn.v, model.ue.v, strict=True)
        if on
    }
    if not governors:
        raise InputError(f"{case} has no generator with a governor that takes auxiliary power")
    return {g: governors[g] for g in system.SynGen.get_all_idxes() if g in governors}


def _steady_gains(system: Any, governors: list[Any], case: Path) -> Floats:
    """Each governor's mechanical power per unit of its `paux`, at rest and at a fixed speed."""
    jacobian, states = _unlimited_jacobian(system), system.dae.n
    gains = []
    for governor in governors:
        model = system.TurbineGov.idx2model(governor)
        k = model.idx2uid(governor)
        own = [variable.a[k] for variable in model.states.values()]
        own += [states + variable.a[k] for variable in model.algebs.values()]
        # A cross-compound turbine drives two machines.
        shafts = {states + v.a[k] for v in model.algebs_ext.values() if v.src == "tm"}
        power = jacobian[list(shafts)][:, own].sum(axis=0)
        step = np.equal(own, states + model.paux.a[k]).astype(float)
        try:
            gain = power @ np.linalg.solve(jacobian[own][:, own].toarray(), -step)
        except np.linalg.LinAlgError:
            gain = math.nan
        if not 0 < gain < math.inf:
            raise InputError(
                f"{case}: auxiliary power has no steady gain through the {model.class_name} of "
                f"generator {model.syn.v[k]}, as with a droop of 0 or beyond a load limit; "
                "change it with plant.parameters"
            )
        gains.append(gain)
    return np.array(gains)


def _unlimited_jacobian(system: Any) -> sparse.csr_array:
    """Of all equations by all variables, states first, as if no governor rested on a limit."""
    flags = [
        (flag, flag.copy(), name == "zi")
        for model in system.TurbineGov.models.values()
        for limiter in model.discrete.values()
        for name in ("zi", "zl", "zu")
        if (flag := getattr(limiter, name, None)) is not None
    ]
    for flag, _, within in flags:
        flag[:] = within
    dae = system.dae
    system.j_update(system.exist.pflow_tds)
    blocks = [
        [sparse.coo_array((np.ravel(m.V), (np.ravel(m.I), np.ravel(m.J))), m.size) for m in row]
        for row in ((dae.fx, dae.fy), (dae.gx, dae.gy))
    ]
    for flag, saved, _ in flags:
        flag[:] = saved
    system.j_update(system.exist.pflow_tds)
    return sparse.csr_array(sparse.bmat(blocks))


def _nearest_load(system: Any, reach: Mapping[Any, float]) -> Any:
    """The bus of the nearest load in service. In an island with none, the nearest bus of all."""
    buses = [
        bus
        for model in (*system.StaticLoad.models.values(), *system.Motor.models.values())
        for bus, on in zip(model.bus.v, model.ue.v, strict=True)
        if on and bus in reach
    ]
    return min(buses or reach, key=reach.__getitem__)


def _reactances(system: Any, buses: list[Any]) -> list[dict[Any, float]]:
    """For each of `buses`, the least series reactance on the way to every other bus."""
    lines, graph = system.Line, nx.MultiGraph()
    graph.add_nodes_from(system.Bus.idx.v)
    for start, end, x, on in zip(lines.bus1.v, lines.bus2.v, lines.x.v, lines.u.v, strict=True):
        if on:
            graph.add_edge(start, end, weight=abs(x))
    return [nx.single_source_dijkstra_path_length(graph, bus) for bus in buses]
