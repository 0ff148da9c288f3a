# Twelve inverters on a ring ride through a load that nobody measures.
# A subsystem's x0 is its phase angle and x1 its frequency error.
topology: {kind: ring, n: 12}
plant:
  kind: swing
  sampling: exact
  x0: 0
  measurement_noise: 1.0e-4
  loads: [{subsystem: s7, step: 10, size: 0.3}]
steps: 100
controller: {horizon: 5, locality: 2, offset_free: true}
cost: {q: 4, r: 1}
limits: {u_min: -0.5, u_max: 0.5, du_max: 0.2}
