"""Memory over a long run, and what many starts and stops leave behind."""

import signal
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks import workloads
from benchmarks.runs import Launch, Row, memory_mb


def measure_all(folder: Path, quick: bool) -> Iterator[Row]:
    steps, starts = (1000, 2) if quick else (10_000, 20)
    endless = {"n": "8", "processes": "2", "steps": "100000000", "plant.process_noise": "0.02"}
    endless |= workloads.SATURATED
    for clock in ({"clock": "lockstep"}, {"clock": "realtime", "period": "0.01"}):
        launch, sizes = Launch(folder / "endurance", endless | clock), []
        try:
            for count in (steps // 10, steps):
                launch.wait_for_steps(count)
                sizes.append(sum(memory_mb(pid, "VmRSS") for pid in launch.children()))
        finally:
            launch.stop()
        for count, size in zip((steps // 10, steps), sizes, strict=True):
            yield {
                "measure": f"{clock['clock']}: MB in all processes at step {count}",
                "value": size,
            }

    before, left = set(Path("/dev/shm").iterdir()), 0
    for number in range(starts):
        # Every second pair uses the default transports, which share memory, kept local by ROS.
        discovery = {"ros.discovery": "system" if number % 4 > 1 else "loopback"}
        local = ["env", "ROS_AUTOMATIC_DISCOVERY_RANGE=LOCALHOST"]
        launch = Launch(folder / "starts", endless | discovery, prefix=local)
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
