"""The tables, the targets and the plot of a benchmark run."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks import arms, faults, microgrids, over_ros, plants, real_time, verdicts, workloads
from benchmarks.baselines.search import MOST_ERROR
from benchmarks.rigs.torque_arm import MOST_RIPPLE
from benchmarks.runs import Row

Results = Mapping[str, Sequence[Row]]
_SIZES = (16, 64, 256, 1024, 4096)
_AGAINST_BEST = {"saturated": {64: 1.0, 512: 0.6}} | {
    workload: {64: 1.0, 512: 0.5} for workload in workloads.HARD
}
_FOUR_PLACES = ("cost_ratio", "on_time", "echo_on_time", "later_than_echo")


def table(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([_cell(row, key) for key in columns] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def targets(results: Results) -> list[Row]:
    """Each target whose measurements are among the results."""
    return [
        {"target": name, "limit": limit, "measured": value, "met": value <= limit}
        for name, limit, value in _measured(results)
    ]


def plot(results: Results, path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    in_two = (row for row in results.get("ros", ()) if row["processes"] == 2)
    nodes = [row | {"solver": "fast over ROS 2"} for row in in_two]
    rows = [*results.get("solvers", ()), *results.get("model-free", ()), *nodes]
    solvers = list(dict.fromkeys(row["solver"] for row in rows))
    panels = figure.subplots(2, 3, sharey=True).ravel()
    for axes, workload in zip(panels, ("free", "saturated", *workloads.HARD), strict=True):
        for number, solver in enumerate(solvers):
            own = (r for r in rows if (r["workload"], r["solver"]) == (workload, solver))
            if points := sorted((r["n"], r["mean_ms"]) for r in own if "mean_ms" in r):
                axes.loglog(*zip(*points, strict=True), "o-", color=f"C{number}", label=solver)
        axes.set(title=workload, xlabel="subsystems")
        axes.set_xticks(_SIZES, map(str, _SIZES))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.3)
    figure.supylabel("mean step (ms)")
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    figure.savefig(path, dpi=90)


def _measured(results: Results) -> Iterator[tuple[str, float, float]]:
    found = {(r["workload"], r["n"], r["solver"]): r for r in results.get("solvers", ())}
    for workload, limits in _AGAINST_BEST.items():
        for n, limit in limits.items():
            if row := found.get((workload, n, "fast")):
                name = f"mean step against the best baseline, {workload}, {n}"
                yield name, limit, row["against_best"]
    if large := found.get(("saturated", 4096, "fast")):
        for what, key in (("learning", "learning_s"), ("step", "mean_ms"), ("memory", "peak_mb")):
            ratio = large[key] / 4096 / (found["saturated", 64, "fast"][key] / 64)
            yield f"{what} per subsystem, 4,096 against 64", 1.2, ratio
    if errors := [row["error"] for row in found.values() if row["solver"] == "fast"]:
        yield "worst input error of fast", MOST_ERROR, max(errors)
    for row in (row for row in results.get("learning", ()) if "against_first" in row):
        yield "learning on the 118-bus graph against the first release", 1 / 3, row["against_first"]
    yield from _over_ros(results)
    for row in results.get("relearning", ()):
        case = f"{row['plant']}, {row['change']}, {row['how']}"
        if row["most_cost"]:
            yield f"cost after relearning, {case}", row["most_cost"], row["cost_ratio"]
        if "on_time" in row:
            yield f"late commands while relearning, {case}", 0.01, 1 - row["on_time"]
    for row in (row for row in results.get("detection", ()) if "false_alarms" in row):
        yield "false alarms under honest disturbances", 0, row["false_alarms"]
    yield from _on_plants(results)


def _over_ros(results: Results) -> Iterator[tuple[str, float, float]]:
    for row in results.get("ros", ()):
        if row["n"] == 64:
            name = f"mean step over ROS 2 against the echo, 64 in {row['processes']} processes"
            yield name, over_ros.MOST_AGAINST_ECHO, row["against_echo"]
    late = round(1 - real_time.LEAST_ON_TIME, 9)
    for row in results.get("real-time", ()):
        case = f"{row['n']} at {row['period_s']} s"
        yield f"late commands beyond the echo's, {case}", late, row["later_than_echo"]
        yield f"cost against the oracle, {case}", real_time.MOST_COST, row["cost_ratio"]
    most_cost = {case: limit for case, _, limit in faults.CASES}
    for row in (row for row in results.get("faults", ()) if "case" in row):
        yield f"late commands, {row['case']}", late, 1 - row["on_time"]
        if most := most_cost[row["case"]]:
            yield f"cost against the oracle, {row['case']}", most, row["cost_ratio"]
    for row in (row for row in results.get("delays", ()) if "delay_ms" in row):
        case = f"{row['delay_ms']} ms each way"
        yield f"late commands, {case}", late, 1 - row["on_time"]
        yield f"cost against the oracle, {case}", real_time.MOST_COST, row["cost_ratio"]


def _on_plants(results: Results) -> Iterator[tuple[str, float, float]]:
    for row in (row for row in results.get("microgrids", ()) if row["law"] == "d3lmpc"):
        case = f"{row['plant']}, seed {row['seed']}"
        if row["plant"] == "batteries":
            yield f"saving missed, {case}", 1 - microgrids.LEAST_SAVING, 1 - row["saving"]
            yield f"kWh past the limit, {case}", microgrids.MOST_KILOWATT_HOURS, row["kwh_over"]
        else:
            yield f"share of steps over, {case}", microgrids.MOST_SHARE_OVER, row["share_over"]
            yield f"kvar over the steep droop's, {case}", microgrids.MOST_OF_DROOP, row["of_droop"]
    for row in results.get("arms", ()):
        case = f"{row['arm']} with {row['payload_kg']:g} kg, seed {row['seed']}"
        yield f"error against computed torque, {case}", arms.MOST_OF_COMPUTED_TORQUE, row["ratio"]
        yield f"ripple in percent, {case}", MOST_RIPPLE, row["ripple_percent"]
        yield f"commands that are not optimal, {case}", 0, 1 - row["optimal"]
    for row in results.get("plants", ()):
        name = row["plant"]
        yield f"score after tune, {name}", plants.MOST_SCORES[name], row["score"]
        yield f"seconds of tune, {name}", plants.MOST_TUNING_SECONDS, row["tuning_s"]
        yield f"false alarms, {name}", 0, row["alarms"]
        if name == "ieee39":
            yield "median iterations, ieee39", plants.MOST_IEEE39_ITERATIONS, row["iterations"]
    if rows := results.get("verdicts", ()):
        keys = ("passed_but_fails", "refused_but_works", "passed_and_works")
        mixes = [row for row in rows if keys[0] in row]
        wrong, refused, passed = (sum(row[key] for row in mixes) for key in keys)
        yield "loops that pass check and fail", 0, wrong
        share = refused / max(refused + passed, 1)
        yield "share of working loops that check refuses", verdicts.MOST_REFUSED, share
        for held_out, label in ((False, "known"), (True, "held-out")):
            if own := [row for row in rows if row.get("held_out") is held_out]:
                keys = ("silent", "refused_but_works", "works")
                silent, refused, works = (sum(row[key] for row in own) for key in keys)
                yield f"silent failures, {label} families", 0, silent
                share = refused / max(refused + works, 1)
                yield (
                    f"share of working loops refused, {label} families",
                    verdicts.MOST_REFUSED,
                    share,
                )
        if 512 in (seconds := {row.get("n"): row.get("check_s") for row in rows}):
            yield "check, 512 against 64", verdicts.MOST_TIME_RATIO, seconds[512] / seconds[64]


def _cell(row: Row, key: str) -> str:
    value = row.get(key)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.4f}" if key in _FOUR_PLACES else f"{float(f'{value:.3g}'):g}"
    return "" if value is None else str(value)
