"""A public model-free controller on the saturated chain, at the sizes that it can manage."""

import json
import os
import subprocess
import venv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.runs import Row, oracle, relative_error, step_times
from d3lmpc.scenario.arguments import resolve

PACKAGE = "direct-data-driven-mpc==1.3.1"
_LONGEST_SECONDS = 120


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    python = folder / "model-free-env" / "bin" / "python"
    # The ROS wheels' variables would point the other environment at this one's libraries.
    clean = {k: v for k, v in os.environ.items() if k not in ("LD_LIBRARY_PATH", "PYTHONPATH")}
    if not python.exists():
        venv.create(python.parents[1], with_pip=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", PACKAGE], check=True, env=clean)
    for n in (16,) if quick else (16, 64):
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
            done = subprocess.run(
                worker, capture_output=True, env=clean, timeout=_LONGEST_SECONDS, check=True
            )
        except subprocess.TimeoutExpired:
            yield row | {"note": f"not done after {_LONGEST_SECONDS} s"}
        except subprocess.CalledProcessError as error:
            yield row | {"note": error.stderr.decode().strip().splitlines()[-1]}
        else:
            result = json.loads(done.stdout)
            accuracy = relative_error(np.array(result.pop("u")), oracle(arguments)[0])
            yield row | step_times(result.pop("seconds")) | result | {"error": accuracy}
