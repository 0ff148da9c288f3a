"""Seeded random scenarios with soft limits, couplings and references."""

import numpy as np

from support.plants import random_directed, swing, to_file


def random_goals(seed, features, folder):
    """A scenario's keys. Odd seeds have a directed graph and mixed sizes."""
    random = np.random.default_rng(seed)
    plant = random_directed(seed, 9) if seed % 2 else swing(10, "random", seed)
    keys = {
        "plant": {"kind": "linear", "file": str(to_file(plant, folder / "plant.json"))},
        "steps": 10,
        "controller": {"locality": 1, "offset_free": False},
        "limits": {"u_min": -0.8, "u_max": 0.8},
    }
    if "soft" in features:
        keys["limits"] |= {"x_min": -0.4, "x_max": 0.2, "x_soft": float(random.uniform(10, 100))}
    if "couplings" in features:
        keys["couplings"] = list(_couplings(plant, random))
    if "reference" in features:
        signals = [s for i in plant.network.names for s in plant.network.measured_signals(i)]
        path = 0.1 * random.normal(size=(12, len(signals))).cumsum(axis=0)
        table, file = np.column_stack([0.2 * np.arange(12), path]), folder / "path.csv"
        np.savetxt(file, table, delimiter=",", header=",".join(["time", *signals]), comments="")
        keys["reference"] = {"file": str(file)}
    return keys


def _couplings(plant, random):
    graph = plant.network.graph.to_undirected()
    for kind in "xuxu":
        centre = str(random.choice([name for name in graph if graph.degree[name]]))
        terms = {f"{name}.{kind}0": float(-random.uniform(0.3, 1)) for name in graph[centre]}
        terms[f"{centre}.{kind}0"] = 1.0
        goal = {"weight": float(random.uniform(0, 6)), "target": float(random.uniform(-0.1, 0.1))}
        yield {"terms": terms} | goal | ({"min": -0.15, "max": 0.2} if kind == "u" else {})
