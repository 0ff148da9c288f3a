"""`python -m benchmarks [PART ...]` measures, and writes results.md, results.json and a plot."""

import argparse
import json
import signal
import sys
from pathlib import Path

from benchmarks import (
    arms,
    delays,
    detection,
    endurance,
    faults,
    learning,
    microgrids,
    model_free,
    one_process,
    over_ros,
    plants,
    read_log,
    real_time,
    relearning,
    report,
    verdicts,
)
from benchmarks.runs import Row

PARTS = {
    "solvers": one_process.measure_all,
    "learning": learning.measure_all,
    "model-free": model_free.measure_all,
    "ros": over_ros.measure_all,
    "real-time": real_time.measure_all,
    "faults": faults.measure_all,
    "delays": delays.measure_all,
    "plants": plants.measure_all,
    "microgrids": microgrids.measure_all,
    "arms": arms.measure_all,
    "verdicts": verdicts.measure_all,
    "detection": detection.measure_all,
    "relearning": relearning.measure_all,
    "logs": read_log.measure_all,
    "endurance": endurance.measure_all,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--out", type=Path, default=Path("runs", "bench"))
    parser.add_argument("--quick", action="store_true", help="only see that each part runs")
    options = parser.parse_args()
    for part in set(options.parts) - PARTS.keys():
        parser.error(f"there is no part {part}")
    # Unwinding stops the runs that were started, and removes the network namespaces.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    folder = options.out.absolute()
    folder.mkdir(parents=True, exist_ok=True)

    results: dict[str, list[Row]] = {}
    for part in options.parts or PARTS:
        for row in PARTS[part](folder, options.quick):
            results.setdefault(part, []).append(row)
            print(part, report.table([row]).splitlines()[-1], file=sys.stderr, flush=True)
            (folder / "results.json").write_text(json.dumps(results, indent=1))
    sections = results | {"targets": report.targets(results)}
    text = "".join(
        f"## {name}\n\n{report.table(rows)}\n\n" for name, rows in sections.items() if rows
    )
    (folder / "results.md").write_text(text)
    if "solvers" in results:
        report.plot(results, folder / "step_time.png")
    print(f"{text}Written to {folder}")


if __name__ == "__main__":
    main()
