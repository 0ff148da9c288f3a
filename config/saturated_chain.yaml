# The paper's chain with inputs that saturate, and one weak actuator.
topology: {kind: chain, n: 64}
plant: {kind: swing, seed: 0}
steps: 30
controller: {horizon: 5, locality: 2}
cost: {q: 1, r: 1}
limits: {u_min: -0.3, u_max: 0.3}
subsystems:
  s3: {limits: {u_min: -0.1, u_max: 0.1}}
