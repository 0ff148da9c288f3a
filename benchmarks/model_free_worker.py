"""Runs `direct-data-driven-mpc` on a plant, in that package's own environment."""

import json
import sys
import time
from pathlib import Path

import numpy as np
from direct_data_driven_mpc.lti_data_driven_mpc_controller import (
    LTIDataDrivenMPCController,
    SlackVarConstraintType,
)


def peak_mb() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def main(path: str) -> None:
    given = dict(np.load(path))
    a, b, x, limit = given["a"], given["b"], given["x0"], float(given["limit"])
    (n, m), length = b.shape, int(given["horizon"])
    # With the next state as the output, one past sample fixes the start, and the cost over
    # `horizon` samples is the same as ours.
    random, states, inputs = np.random.default_rng(0), [np.zeros(n)], []
    for _ in range(int(1.25 * (m * (length + 2) + n)) + length):
        inputs.append(random.uniform(-1, 1, m) - 0.5 * states[-1][1::2])
        states.append(a @ states[-1] + b @ inputs[-1])

    before, started = peak_mb(), time.perf_counter()
    controller = LTIDataDrivenMPCController(
        n=1,
        m=m,
        p=n,
        u_d=np.array(inputs),
        y_d=np.array(states[1:]),
        L=length,
        Q=np.eye(n * length),
        R=np.eye(m * length),
        u_s=np.zeros((m, 1)),
        y_s=np.zeros((n, 1)),
        U=np.tile([-limit, limit], (m, 1)),
        slack_var_constraint_type=SlackVarConstraintType.NONE,
        use_terminal_constraints=False,
    )
    learning, seconds, applied = time.perf_counter() - started, [], [np.zeros(m)]
    for _ in range(int(given["steps"])):
        started = time.perf_counter()
        controller.set_past_input_output_data(applied[-1][:, None], x[:, None])
        controller.update_and_solve_data_driven_mpc()
        applied.append(np.ravel(controller.get_optimal_control_input_at_step(0)))
        seconds.append(time.perf_counter() - started)
        x = a @ x + b @ applied[-1]
    peak = peak_mb() - before
    result = {"seconds": seconds, "u": np.array(applied[1:]).tolist()}
    print(json.dumps(result | {"learning_s": learning, "peak_mb": peak}))


if __name__ == "__main__":
    main(sys.argv[1])
