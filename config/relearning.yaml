# An actuator grows four times as strong, and later a twelfth machine is plugged in.
# Each neighbourhood probes and relearns while the rest go on.
topology: {kind: chain, n: 12}
plant:
  measurement_noise: 0.001
  loads: [{subsystem: s2, step: 0, size: 0.1}]
  events:
    - {step: 60, subsystem: s2, gain: 4}
    - {step: 400, plug_in: s11}
steps: 750
setpoint: [0, 0]
limits: {u_min: -1, u_max: 1}
controller: {locality: 1, on_mismatch: relearn}
data: {dither: 0.1, feedback: [0.1, 0.2]}
subsystems:
  s11: {optional: true}
