"""Arms under torque, tuned from a log near home and taken across their workspace.

Beside the project's own arm, `D3LMPC_ARMS` may list URDF and MJCF files, as `PATH` lists folders.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from benchmarks.rigs.torque_arm import PERIOD, Score, TorqueArm
from benchmarks.runs import Row
from d3lmpc import NetworkController, Status

CONFIG = Path(__file__).parents[1] / "config"
MOST_OF_COMPUTED_TORQUE = 1.2
PAYLOADS = (0.0, 3.0)
RECIPE = yaml.safe_load((CONFIG / "torque_arm.yaml").read_text())


def tuned(description: Path, log: tuple[np.ndarray, ...], folder: Path) -> Path:
    """The cost and the settings are those of the shipped recipe. `tune` chooses the rest."""
    x, u = log
    names = [f"s{i}.x{k}" for i in range(u.shape[1]) for k in (0, 1)]
    header = ",".join(["time", *names, *(f"s{i}.u0" for i in range(u.shape[1]))])
    table = np.column_stack([PERIOD * np.arange(len(x)), x, u])
    np.savetxt(folder / "arm.csv", table, delimiter=",", header=header, comments="")
    keys = {key: RECIPE[key] for key in ("plant", "clock", "period", "cost", "controller")}
    keys |= {"robot": {"description": str(description)}, "data": {"file": "arm.csv"}}
    (folder / "arm.yaml").write_text(yaml.safe_dump(keys))
    out = folder / "arm.tuned.yaml"
    words = "tune", folder / "arm.yaml", "--out", out, "--overwrite"
    subprocess.run([sys.executable, "-m", "d3lmpc", *words], check=True, capture_output=True)
    return out


def ours(arm: TorqueArm, scenario: Path, payload: float) -> tuple[Score, float]:
    """Also the share of the commands that are OPTIMAL."""
    controller, statuses = NetworkController.from_scenario(scenario), []

    def law(x: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        torques = controller.step(x, ahead)
        statuses.extend(controller.status)
        return torques

    return arm.score(law, payload), statuses.count(Status.OPTIMAL) / len(statuses)


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    logging.getLogger("d3lmpc").setLevel(logging.ERROR)
    listed = filter(None, os.environ.get("D3LMPC_ARMS", "").split(os.pathsep))
    for file in [CONFIG / "arm.urdf", *(Path(own).absolute() for own in listed)]:
        for seed in range(1 if quick else 5):
            arm = TorqueArm(file, seed)
            scenario = tuned(file, arm.log(RECIPE["data"]["dither"]), folder)
            for payload in PAYLOADS:
                score, optimal = ours(arm, scenario, payload)
                best = arm.best_computed_torque(payload)
                yield {
                    "arm": file.stem,
                    "seed": seed,
                    "payload_kg": payload,
                    "error_mrad": score.error,
                    "computed_torque_mrad": best.error,
                    "ratio": score.error / best.error,
                    "ripple_percent": score.ripple,
                    "optimal": optimal,
                }
