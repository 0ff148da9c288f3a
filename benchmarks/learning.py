"""Learning on the 118-bus graph, by turns with the first release out of this clone's history."""

import json
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import workloads
from benchmarks.runs import Row, median_of_runs

_FIRST_RELEASE = "0ad7823"
# It prints the seconds of learning. Any further arguments are the folders of another release.
_PROGRAM = """
import json, sys, time
if sys.argv[2:]:
    sys.meta_path = [finder for finder in sys.meta_path if "editable" not in finder.__module__]
    sys.path[:0] = sys.argv[2:]
    from d3lmpc import recorder, solvers
    from d3lmpc.launcher.options import resolve
else:
    from d3lmpc.offline import recorder, solvers
    from d3lmpc.scenario.arguments import resolve
problem = resolve("chain", json.loads(sys.argv[1]))[0]
group, recordings = problem.group(), recorder.record(problem)
started = time.perf_counter()
solvers.from_data(group, recordings)
print(time.perf_counter() - started)
"""


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", _FIRST_RELEASE, "src"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode or not workloads.CASE118.exists():
        yield {"note": f"skipped: needs the commit {_FIRST_RELEASE} and {workloads.CASE118.name}"}
        return
    (first := folder / "first_release").mkdir(exist_ok=True)
    subprocess.run(["tar", "-x", "-C", first], input=archive.stdout, check=True)
    yield median_of_runs(partial(_measure, sorted(first.glob("src/*"))), quick)


def _measure(first_release: list[Path]) -> Row:
    command = [sys.executable, "-c", _PROGRAM, json.dumps(workloads.arguments("case118", 118))]
    now, first = (
        float(subprocess.check_output([*command, *map(str, folders)], timeout=600))
        for folders in ([], first_release)
    )
    return {"learning_s": now, "first_release_s": first, "against_first": now / first}
