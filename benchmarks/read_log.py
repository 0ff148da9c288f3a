"""The processor time and the memory that reading a log takes, as the log grows."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.runs import Row, processor_seconds
from d3lmpc.scenario.data import Data
from d3lmpc_core.problem.network import Network, Size


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    network = Network({f"s{i}": Size(2, 1) for i in range(24)}, [])
    signals = [f"{name}.{signal}" for name in network.names for signal in ("x0", "x1", "u0")]
    path = folder / "log.csv"
    for rows in (600,) if quick else (600, 6_000, 60_000):
        values = np.random.default_rng(0).standard_normal((rows, len(signals)))
        table = np.column_stack([0.2 * np.arange(rows), values])
        np.savetxt(path, table, "%.17g", ",", header=",".join(["time", *signals]))
        data = Data(file=path)
        seconds = processor_seconds(partial(data.read, network, 0.2), quick)[0]
        # Tracing slows the reader down, so it has a pass of its own.
        tracemalloc.start()
        data.read(network, 0.2)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        yield {
            "rows": rows,
            "file_mb": path.stat().st_size / 1e6,
            "seconds": seconds,
            "peak_mb": peak,
        }
    path.unlink()
