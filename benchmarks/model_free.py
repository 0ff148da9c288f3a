"""A public model-free controller on the saturated chain, at the sizes that it can manage."""

import json
import os
import subprocess
import venv
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import workloads
from benchmarks.runs import Row, median_of_runs, oracle, relative_error, step_times
from d3lmpc.scenario.arguments import resolve
from d3lmpc_core.numerics.arrays import Floats

PACKAGE = "direct-data-driven-mpc==1.3.1"
_LONGEST_SECONDS = 120


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    python = folder / "model-free-env" / "bin" / "python"
    # The ROS wheels' variables would point the other environment at this one's libraries.
    clean = {k: v for k, v in os.environ.items() if k not in ("LD_LIBRARY_PATH", "PYTHONPATH")}
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", PACKAGE], check=True, env=clean)
    for n in (16,) if quick else (16, 32):
        arguments, given = workloads.arguments("saturated", n), folder / "plant.npz"
        problem = resolve("chain", arguments)[0]
        plant = problem.simulator(record=False).plant
        np.savez(
            given,
            a=plant.a.toarray(),
            b=plant.b.toarray(),
            x0=plant.x0,
            limit=problem.objectives["s0"].u_max[0],
            horizon=problem.settings.horizon,
            steps=problem.scenario.steps,
        )
        row: Row = {"workload": "saturated", "n": n, "solver": PACKAGE.partition("=")[0]}
        worker = [python, "-I", Path(__file__).with_name("model_free_worker.py"), given]
        try:
            yield row | median_of_runs(
                partial(_measure, worker, clean, oracle(arguments)[0]), quick
            )
        except subprocess.TimeoutExpired:
            yield row | {"note": f"not done after {_LONGEST_SECONDS} s"}
        except subprocess.CalledProcessError as error:
            yield row | {"note": error.stderr.decode().strip().splitlines()[-1]}


def _measure(worker: Sequence[Any], environment: dict[str, str], reference: Floats) -> Row:
    done = subprocess.run(
        worker, capture_output=True, env=environment, timeout=_LONGEST_SECONDS, check=True
    )
    result: Row = json.loads(done.stdout)
    accuracy = relative_error(np.array(result.pop("u")), reference)
    return step_times(result.pop("seconds")) | result | {"error": accuracy}
