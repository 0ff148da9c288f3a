"""A log of tanks in a row, and reading one back."""

import numpy as np
import yaml
from benchmarks.exports import LAYOUTS, Export, as_text, export

from d3lmpc.scenario.data import Data
from d3lmpc.scenario.load import validated
from d3lmpc_core.problem.network import Network, Size

ONE = Network({"s0": Size(1, 1)}, [])


def tanks(rows=120, devices=2, period=30.0, seed=0, **keys):
    """Levels and flows to two decimals, under pumps that often keep their setting."""
    rng = np.random.default_rng(seed)
    pumps = 25.0 * rng.integers(0, 80, (rows, devices))
    for k, keep in enumerate(rng.random((rows - 1, devices)) < 0.4, 1):
        pumps[k, keep] = pumps[k - 1, keep]
    mixing = 0.7 * np.eye(devices) + 0.08 * (np.eye(devices, k=1) + np.eye(devices, k=-1))
    levels, flows = np.full((rows, devices), 3.0), np.full((rows, devices), 2.0)
    for k, noise in enumerate(0.01 * rng.standard_normal((rows - 1, 2, devices))):
        flows[k + 1] = 0.5 * flows[k] + 1e-3 * pumps[k] + noise[0]
        levels[k + 1] = mixing @ levels[k] + 0.3 * flows[k] + noise[1]
    values = np.stack([levels + 10, flows, pumps], axis=2).reshape(rows, -1).round(2)
    return Export(values, period, **keys)


def read_back(log, **keys):
    """The steps, and the values as the log has them."""
    data = validated(Data, {"columns": log.columns} | keys, "data")
    own = list(data.read(log.network, log.period).values())
    return own[0].steps, np.hstack([np.hstack([r.measured, r.inputs]) for r in own])


def assert_reads_back(log, **keys):
    steps, values = read_back(log, **keys)
    np.testing.assert_allclose(values, log.values, rtol=1e-12)
    assert steps.tolist() == list(range(len(values)))


def scenario_of(folder, log, layout="wide", container=".csv", top=None, **keys):
    """Write the log, and a scenario that reads it."""
    data = export(folder, log, layout, container) | keys
    scenario = {
        "topology": {"kind": "chain", "n": len(log.devices)},
        "plant": {"kind": "external", "states": 2},
        "period": log.period,
        "data": data | {"file": [path.name for path in data["file"]]},
        "setpoint": [13, 2],
        "cost": {"q": [1, 0], "r": 1e-6},
        "limits": {"u_min": 0, "u_max": 2000},
    }
    (folder / "rig.yaml").write_text(yaml.safe_dump(scenario | (top or {})))
    return folder / "rig.yaml"


def written(folder, rows, name="log.csv"):
    (folder / name).write_bytes(rows.encode() if isinstance(rows, str) else as_text(rows))
    return folder / name


def rows_of(layout, log):
    return LAYOUTS[layout][0](log)["log"]


def one(folder, samples, period=10, **keys):
    """`samples` are (seconds, x or u, value)."""
    rows = [["time", "name", "value"], *sorted(map(list, samples))]
    data = Data(file=written(folder, rows), columns={"s0.x0": "x", "s0.u0": "u"}, **keys)
    own = data.read(ONE, period)["s0"]
    return own.steps, own.measured[:, 0], own.inputs[:, 0]
