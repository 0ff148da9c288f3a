"""From a log, costs and limits to a score on realistic plants, beside two baselines.

`d3lmpc tune` sees only the log. Both baselines are tuned on the true plant, and on the very score.
"""

import io
import itertools
from collections.abc import Callable, Iterator
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from pathlib import Path

import numpy as np
import scipy.optimize
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure

from benchmarks.arx_mpc import ArxMpc
from benchmarks.logged import Controllers, scenario_with_log
from benchmarks.rigs import Arm, Building, Grid, Law, Rig, Tanks
from benchmarks.runs import Row, processor_seconds
from d3lmpc.commands.tune import tune
from d3lmpc.scenario.load import load_scenario
from d3lmpc.scenario.problem import Problem
from d3lmpc.scenario.schema import Scenario
from d3lmpc_core.numerics.arrays import Floats

RIGS: dict[str, Callable[[], Rig]] = {
    "kundur": lambda: Grid("kundur"),
    "ieee39": lambda: Grid("ieee39"),
    "arm": Arm,
    "tanks": Tanks,
    "building": Building,
}
MOST_SCORES = {"kundur": 200, "ieee39": 240, "arm": 0.115, "tanks": 750, "building": 0.065}
MOST_TUNING_SECONDS = 120
MOST_IEEE39_ITERATIONS = 30
PICTURE = "grid.gif"


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    (logs := folder / "plants").mkdir(exist_ok=True)
    for name in ["tanks"] if quick else RIGS:
        rig = RIGS[name]()
        log = rig.record()
        scenario = scenario_with_log(rig.keys, log, logs / f"{name}.csv")
        seconds, reasons = processor_seconds(partial(_tune, scenario, logs / f"{name}.yaml"), quick)
        (logs / f"{name}.txt").write_text(reasons)

        problem = Problem(load_scenario(str(logs / f"{name}.yaml")))
        controllers, settings = Controllers(problem), problem.settings
        ours, classical = rig.run(controllers), _best_classical(rig, quick)
        choices = itertools.product([4] if quick else [1, 2, 3, 4], [40] if quick else [10, 40])
        central = min(rig.score(rig.run(ArxMpc(problem, log, *choice))) for choice in choices)
        if name == "kundur":
            _animate(rig, classical, ours, folder / PICTURE)
        yield {
            "plant": name,
            "score": rig.score(ours),
            "pi_or_pd": rig.score(classical),
            "centralized_arx": central,
            **{
                key: getattr(settings, key)
                for key in ("history", "horizon", "locality", "terminal")
            },
            "edges_added": len(problem.scenario.topology.edges) - len(scenario.topology.edges),
            "iterations": float(np.median(controllers.iterations)),
            "alarms": controllers.alarms,
            "tuning_s": seconds,
        }


def _tune(scenario: Scenario, out: Path) -> str:
    """The reasons that `tune` gives."""
    with redirect_stdout(io.StringIO()) as reasons, redirect_stderr(io.StringIO()):
        tune(scenario, out, overwrite=True)
    return reasons.getvalue()


def _best_classical(rig: Rig, quick: bool) -> Floats:
    """The errors under the best two gains: from a coarse grid, and then by the simplex method."""
    runs: dict[tuple[float, ...], Floats] = {}

    def score(exponents: Floats) -> float:
        if (key := tuple(exponents)) not in runs:
            runs[key] = rig.run(rig.classical(*10.0**exponents))
        return min(rig.score(runs[key]), 1e300)

    start = min(map(np.array, itertools.product([-0.7, 0.0, 0.7], repeat=2)), key=score)
    simplex = start + np.array([[0, 0], [0.3, 0], [0, 0.3]])
    # A run of a grid takes seconds.
    most = 4 if quick else 24 if isinstance(rig, Grid) else 100
    options = {"initial_simplex": simplex, "maxfev": most, "xatol": 0.01, "fatol": np.inf}
    scipy.optimize.minimize(score, start, method="Nelder-Mead", options=options)
    return min(runs.values(), key=rig.score)


def _animate(rig: Rig, classical: Floats, ours: Floats, path: Path) -> None:
    """Three runs side by side as they unfold, each with its score so far."""
    idle: Law = lambda readings: rig.rest  # noqa: E731
    runs = {
        "Governors alone": rig.run(idle),
        "Best PI found": classical,
        "d3lmpc, tuned from a log": ours,
    }
    seconds = rig.keys["period"] * np.arange(len(ours) + 1)
    figure = Figure(figsize=(12, 3.7), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for axes, errors in zip(panels, runs.values(), strict=True):
        axes.plot(seconds, np.vstack([np.zeros(errors.shape[1]), errors]), linewidth=1.2)
        axes.set(xlabel="seconds after the load step")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("frequency error (mHz)")
    names = [f"generator {k + 1}" for k in range(ours.shape[1])]
    figure.legend(panels[0].lines, names, loc="outside lower center", ncols=4, frameon=False)
    curves = [(line, line.get_ydata()) for axes in panels for line in axes.lines]

    def show(steps: int) -> None:
        for line, values in curves:
            line.set_data(seconds[: steps + 1], values[: steps + 1])
        for axes, (title, errors) in zip(panels, runs.items(), strict=True):
            axes.set_title(f"{title}: {rig.score(errors[:steps]):,.0f} mHz² s")

    show(len(ours))
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    # The whole picture comes first, for viewers that show only one frame.
    frames = [len(ours)] * 15 + [*range(1, len(ours), 2)]
    FuncAnimation(figure, show, frames).save(path, PillowWriter(fps=10), dpi=80)
