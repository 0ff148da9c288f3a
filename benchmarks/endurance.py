"""Memory, disk and open files over a long run, and what starts, stops and power cuts leave."""

import json
import signal
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import power_cuts, workloads
from benchmarks.runs import Launch, Row, memory_mb
from d3lmpc.results.reading import last_step

_SIZE_MB = 5
_PERIOD = 0.01
_LONGEST_SECONDS = 7200
_ENDLESS = {"n": "8", "processes": "2", "steps": "100000000", "plant.process_noise": "0.02"}
_ENDLESS |= workloads.SATURATED | {"records.max_size": f"{_SIZE_MB}MB"}


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    lockstep = {"n": "4", "processes": "1", "period": "0.2"}
    yield from _long_run(folder, lockstep, 1000 if quick else 1_000_000)
    real_time = {"clock": "realtime", "period": str(_PERIOD), "records.max_size": "1MB"}
    yield from _long_run(folder, real_time, 1000 if quick else 30_000)
    yield from _starts_and_stops(folder, 2 if quick else 20)
    yield from power_cuts.measure(folder, 2 if quick else 50)


def _long_run(folder: Path, keys: dict[str, str], steps: int) -> Iterator[Row]:
    """The launcher counts among the processes. The disk's figure is the most since the last row."""
    launch, rows = Launch(folder / "endurance", _ENDLESS | keys), []
    end, clock = time.monotonic() + _LONGEST_SECONDS, keys.get("clock", "lockstep")
    try:
        for count in (steps // 10, steps // 2, steps):
            disk = power_cuts.megabytes(launch.out)
            while (last_step(launch.out, float(keys["period"])) or 0) < count:
                if launch.process.poll() is not None or time.monotonic() > end:
                    raise RuntimeError(f"the run in {launch.out} did not reach step {count}")
                disk = max(disk, power_cuts.megabytes(launch.out))
                time.sleep(0.5)
            pids = [launch.process.pid, *launch.children()]
            files = sum(len(list(Path(f"/proc/{pid}/fd").iterdir())) for pid in pids)
            memory = sum(memory_mb(pid, "VmRSS") for pid in pids)
            for name, value in (("MB of memory", memory), ("MB on disk", disk), ("files", files)):
                rows.append({"measure": f"{clock}: {name} at step {count}", "value": value})
    finally:
        launch.stop()
    yield from rows
    kept = len(json.loads((launch.out / "summary.json").read_text())["iterations"])
    yield {"measure": f"{clock}: steps kept", "value": kept}
    yield {"measure": f"{clock}: MB on disk at the end", "value": power_cuts.megabytes(launch.out)}


def _starts_and_stops(folder: Path, starts: int) -> Iterator[Row]:
    before, left = set(Path("/dev/shm").iterdir()), 0
    for number in range(starts):
        # Every second pair uses the default transports, which share memory, kept local by ROS.
        discovery = {"ros.discovery": "system" if number % 4 > 1 else "loopback"}
        local = ["env", "ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST"]
        launch = Launch(folder / "starts", _ENDLESS | discovery, prefix=local)
        launch.wait_for_steps(1)
        time.sleep(0.05 * number)
        children = launch.children()
        launch.process.send_signal(signal.SIGINT if number % 2 else signal.SIGTERM)
        launch.process.wait(60)
        left += sum(Path(f"/proc/{pid}").exists() for pid in children)
    yield {"measure": f"processes left by {starts} starts and stops", "value": left}
    yield {
        "measure": "shared-memory files left",
        "value": len(set(Path("/dev/shm").iterdir()) - before),
    }
