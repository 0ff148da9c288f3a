topology: {kind: chain, n: 2}
plant: {kind: swing, seed: 1}
steps: 4
controller: {horizon: 2, locality: 1}
cost:
  q: [2.0, 1.0]
  r: 0.5
limits: {u_min: -0.3, u_max: 0.3}
subsystems:
  s1:
    limits: {u_min: -0.2}
