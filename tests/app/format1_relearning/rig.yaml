plant:
  kind: linear
  file: plant.json
  events: [{step: 8, subsystem: s1, gain: -1}]
steps: 160
reference: {file: reference.csv}
controller: {horizon: 3, locality: 1, terminal: tail, tolerance: 1.0e-8, on_mismatch: relearn}
cost: {q: 2, r: 1}
limits: {u_min: -1, u_max: 1, x_max: 0.65, x_soft: 50}
couplings:
  - {terms: {s1.x0: 1, s0.x0: -1}, weight: 0.5}
data: {dither: 0.3, samples: 80}
