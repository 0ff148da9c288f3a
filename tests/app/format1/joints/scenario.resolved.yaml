topology: {kind: chain, n: 1}
plant: {states: 2, inputs: 1, kind: external}
period: 0.1
steps: 20
clock: realtime
controller: {horizon: 2}
cost:
  q: [10.0, 1.0]
  r: 0.1
limits: {u_min: -2.0, u_max: 1.5, u_safe: 0.25}
data:
  dither: 1.0
  abort_min: [-2.0, -8.0]
  abort_max: [2.0, 8.0]
  record: true
  samples: 50
joints:
  names: [hinge]
  state_topic: /arm/joint_states
  command_topic: /arm/commands
  command_order: [hinge]
stand_in: pendulums
