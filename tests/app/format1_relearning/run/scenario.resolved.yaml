plant:
  kind: linear
  file: /srv/rig/plant.json
  events:
  - {step: 8, subsystem: s1, gain: -1.0}
steps: 160
controller: {on_mismatch: relearn, horizon: 3, locality: 1, tolerance: 1.0e-08, terminal: tail}
cost: {q: 2.0, r: 1.0}
limits: {u_min: -1.0, u_max: 1.0, x_max: 0.65, x_soft: 50.0}
reference: {file: /srv/rig/reference.csv}
couplings:
- terms: {s1.x0: 1.0, s0.x0: -1.0}
  weight: 0.5
data: {dither: 0.3, samples: 80}
