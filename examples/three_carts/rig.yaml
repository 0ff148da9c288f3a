topology: {kind: chain, names: [a, b, c]}
plant: {kind: external, states: 2, inputs: 1}
period: 0.1
clock: realtime
data:
  file: rig.csv
  columns:
    time: Time
    a.x0: Position A
    a.x1: Speed A
    a.u0: Force A
    b.x0: Position B
    b.x1: Speed B
    b.u0: Force B
    c.x0: Position C
    c.x1: Speed C
    c.u0: Force C
controller: {horizon: 10}
cost: {q: [100, 4], r: 1}
limits: {u_min: -2, u_max: 2, x_min: [-1, -0.4], x_max: [1, 0.4], x_soft: 10000}
subsystems:
  a: {setpoint: [0.5, 0]}
  b: {setpoint: [-0.2, 0]}
  c: {setpoint: [0.25, 0]}
