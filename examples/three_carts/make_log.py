"""Writes rig.csv: a minute of the carts of driver.py under random forces, with noisy sensors."""

import numpy as np

PERIOD, ROWS, NOISE = 0.1, 600, 0.001
SPRINGS = np.array([[-2, 1, 0], [1, -3, 1], [0, 1, -2]])
random, rows = np.random.default_rng(0), []
position, speed = np.zeros((2, 3))
for row in range(ROWS):
    force = random.uniform(-1.5, 1.5, 3)
    readings = np.array([position, speed]) + random.normal(0, NOISE, (2, 3))
    rows.append([row * PERIOD, *np.vstack([readings, force]).T.flat])
    for _ in range(10):
        speed += PERIOD / 10 * (SPRINGS @ position - 0.2 * speed + force)
        position += PERIOD / 10 * speed

kinds = "Position {} (m)", "Speed {} (m/s)", "Force {} (N)"
headings = ["Time (s)", *(kind.format(cart) for cart in "ABC" for kind in kinds)]
np.savetxt("rig.csv", rows, ["%.1f"] + 9 * ["%.4f"], ",", header=",".join(headings), comments="")
