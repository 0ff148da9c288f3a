"""Seeded random scenarios with every kind of goal."""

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
    names, network = plant.network.names, plant.network
    states = [s for i in names for s in network.measured_signals(i)]
    inputs = [s for i in names for s in network.input_signals(i)]
    if "reference" in features:
        path = 0.1 * random.normal(size=(12, len(states))).cumsum(axis=0)
        keys["reference"] = {
            "file": as_file(folder / "path.csv", dict(zip(states, path.T, strict=True)))
        }
    entries = {}
    if "forecast" in features or "mixed" in features:
        sizes = 0.3 * random.normal(size=len(names))
        loads = [
            {"subsystem": i, "step": k % 5, "size": float(sizes[k])} for k, i in enumerate(names)
        ]
        keys["plant"] |= {"measured_loads": True, "loads": loads}
    if "forecast" in features:
        # It is wrong at first, and stays so.
        paths = 0.2 * random.normal(size=(len(names), 12)).cumsum(axis=1)
        entries |= {f"{name}.d0": path for name, path in zip(names[1:], paths, strict=False)}
    if "prices" in features:
        keys["cost"] = {"x_price": 0.3, "u_price": -0.2}
        keys["subsystems"] = {names[1]: {"cost": {"q": 0}}}
        entries |= {f"{s}.price": 0.5 * random.normal(size=12) for s in states[::2] + inputs[::2]}
    if "target" in features:
        keys["cost"] = keys.get("cost", {}) | {"u_target": 0.3}
    if "limits" in features:
        entries |= {f"{s}.min": -(random.uniform(0, 1, 12) ** 2) for s in inputs[::2]}
        entries |= {f"{s}.max": random.uniform(0, 1, 12) ** 2 for s in inputs[::2]}
        entries |= {f"{s}.max": random.uniform(-0.3, 0.5, 12) for s in states[1::3]}
        keys["limits"].setdefault("x_soft", 20.0)
    if "risk" in features:
        keys["plant"]["process_noise"] = 0.05
        keys["limits"] = {"x_max": 0.05, "x_soft": 30.0} | keys["limits"] | {"x_risk": 0.05}
    if "mixed" in features:
        keys["couplings"] = keys.get("couplings", []) + list(_mixed_couplings(plant, random))
    if entries:
        keys["schedule"] = {"file": as_file(folder / "schedule.csv", entries)}
    return keys


def as_file(path, entries, period=0.2):
    """Each entry has a value for each step from 0 on."""
    columns = np.column_stack(list(entries.values()))
    table = np.column_stack([period * np.arange(len(columns)), columns])
    np.savetxt(path, table, delimiter=",", header=",".join(["time", *entries]), comments="")
    return str(path)


def _mixed_couplings(plant, random):
    """Among the neighbours of a subsystem that need have no term itself."""
    graph = plant.network.graph.to_undirected()
    for kinds, soft in (("uxd", None), ("xd", 15.0), ("ux", 5.0), ("u", 10.0)):
        centre = str(random.choice([name for name in graph if graph.degree[name] > 1]))
        around = list(graph[centre])
        terms = {f"{around[k % len(around)]}.{kind}0": 0.5 for k, kind in enumerate(kinds)}
        terms[f"{around[-1]}.{kinds[0]}0"] = 1.0
        goal = {"weight": float(random.uniform(0, 2)), "target": float(random.uniform(-0.1, 0.1))}
        yield {"terms": terms, "min": -0.1, "max": 0.15 if soft else 0.6, "soft": soft} | goal


def _couplings(plant, random):
    graph = plant.network.graph.to_undirected()
    for kind in "xuxu":
        centre = str(random.choice([name for name in graph if graph.degree[name]]))
        terms = {f"{name}.{kind}0": float(-random.uniform(0.3, 1)) for name in graph[centre]}
        terms[f"{centre}.{kind}0"] = 1.0
        goal = {"weight": float(random.uniform(0, 6)), "target": float(random.uniform(-0.1, 0.1))}
        yield {"terms": terms} | goal | ({"min": -0.15, "max": 0.2} if kind == "u" else {})
