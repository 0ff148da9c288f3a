# A six-joint arm in MuJoCo comes home from 0.2 rad away on every joint. Needs the extra `mujoco`.
# A joint's x0 is its angle from home in rad, x1 its speed in rad/s, and u0 its torque in N·m.
plant:
  kind: mujoco
  file: arm.xml
  x0: [0.2, 0]
  measurement_noise: [1.0e-4, 2.0e-3]
topology: {names: [waist, shoulder, elbow, pitch, yaw, roll]}
period: 0.02
clock: realtime
steps: 150
controller: {offset_free: true, history: 0, horizon: 5, locality: 4, terminal: none}

# The wrist's three joints. A weak PD law holds the arm near home while it is recorded.
cost: {q: [2500, 1], r: 0.11}
limits: {u_min: -30, u_max: 30}
data: {samples: 1500, dither: 1.5, feedback: [4, 1]}
subsystems:
  waist: &large
    cost: {r: 0.005}
    limits: {u_min: -140, u_max: 140}
    data: {dither: 7, feedback: [40, 12]}
  shoulder: *large
  elbow: *large
