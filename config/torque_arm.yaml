# An arm that takes torques, behind the two topics of ros2_control. See docs/robots.md.
stand_in: servo_arm.xml   # with motors for its servos; remove this line to drive a robot of your own
plant: {kind: external}
clock: realtime
period: 0.01

robot:
  description: arm.urdf   # it gives the joints, and the limits of torque, position and speed
  armature: 0.1           # the motors' inertia at the joints in kg m², which a URDF lacks
joints:
  command_topic: /forward_effort_controller/commands
  command_order: [waist, shoulder, elbow, pitch, yaw, roll]

cost: {q: [10000, 1], r: 3.0e-5}    # position in rad, speed in rad/s; acceleration in rad/s²
controller: {move_suppression: 10}  # keeps the noise of the speeds out of the torques
data: {samples: 1500, dither: 40}   # in rad/s²: enough to overcome each joint's friction
