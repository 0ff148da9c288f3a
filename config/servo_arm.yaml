# An arm whose own servos take positions, behind the two topics of ros2_control. See docs/robots.md.
stand_in: servo_arm.xml   # remove this line to drive a robot of your own
plant: {kind: external}
clock: realtime
period: 0.02

robot:
  joints: &joints [waist, shoulder, elbow, pitch, yaw, roll]
joints:
  command_topic: /forward_position_controller/commands
  command_order: *joints   # as the robot's controller lists them

cost: {q: [10000, 1], r: 100}   # position in rad, speed in rad/s; the command in rad
limits: {u_min: -3.1, u_max: 3.1, du_max: 0.04, u_safe: hold}
data: {samples: 600, dither: 0.01}
