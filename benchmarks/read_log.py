"""The processor time and the memory that reading a log takes in each layout, as the log grows."""

import shutil
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.exports import KINDS, LAYOUTS, Export, export
from benchmarks.runs import Row, processor_seconds
from d3lmpc.scenario.data import Data

_SUBSYSTEMS = 24


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    forms = [(layout, ".csv") for layout in LAYOUTS]
    forms += [("wide", container) for container in (".csv.gz", ".xlsx", ".parquet", ".mat")]
    for layout, container in forms:
        for rows in (60,) if quick else (3_000, 30_000):
            values = np.random.default_rng(0).standard_normal((rows, _SUBSYSTEMS * len(KINDS)))
            log = Export(values.round(6), 0.2, jitter=0.05)
            (files := folder / "logs").mkdir(exist_ok=True)
            keys = export(files, log, layout, container)
            read = partial(Data(**keys).read, log.network, log.period)
            seconds = processor_seconds(read, quick)[0]
            # Tracing slows the reader down, so it has a pass of its own.
            tracemalloc.start()
            read()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            yield {
                "layout": layout,
                "container": container,
                "rows": rows,
                "file_mb": sum(path.stat().st_size for path in keys["file"]) / 1e6,
                "seconds": seconds,
                "peak_mb": peak,
            }
            shutil.rmtree(files)
