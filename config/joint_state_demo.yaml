# Four coupled pendulums in MuJoCo, behind the two topics of a ros2_control robot.
# The stack shakes them for 20 s, learns, and brings them to rest. See docs/hardware.md.
stand_in: pendulums   # remove this line to drive a robot of your own
topology: {kind: chain, n: 4}
plant: {kind: external, states: 2, inputs: 1}
clock: realtime
period: 0.1
steps: 60

joints:
  state_topic: /pendulums/joint_states
  command_topic: /pendulums/effort_controller/commands
  command_order: [hinge_d, hinge_a, hinge_c, hinge_b]   # as the robot's controller lists them
subsystems:
  s0: {joints: {names: [hinge_a]}}
  s1: {joints: {names: [hinge_b]}}
  s2: {joints: {names: [hinge_c]}}
  s3: {joints: {names: [hinge_d]}}

cost: {q: [10, 1], r: 0.1}        # angle in rad, velocity in rad/s; torque in N·m
limits: {u_min: -2, u_max: 2}
data:
  record: true
  samples: 200
  dither: 1
  abort_min: [-1, -4]
  abort_max: [1, 4]
