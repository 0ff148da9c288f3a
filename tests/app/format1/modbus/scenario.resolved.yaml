topology: {kind: chain, n: 1}
plant: {states: 2, inputs: 1, kind: external}
period: 0.1
steps: 20
clock: realtime
controller: {horizon: 2}
cost:
  q: [10.0, 40.0]
  r: 0.01
limits: {u_min: -10.0, u_max: 8.0, u_safe: 0.25}
data:
  dither: 5.0
  feedback: [0.0, 2.0]
  record: true
  samples: 50
modbus:
  states:
  - {address: 100, type: int16, scale_factor: 101}
  - {address: 102, type: uint32, scale_factor: 104, offset: -50.0}
  inputs:
  - {address: 106, type: int16, scale_factor: 105}
  fallback: {address: 107, seconds: 1.0}
  constants:
  - {address: 105, value: -2.0}
stand_in: inverters
