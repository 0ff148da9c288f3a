# Four grid-forming inverters on a feeder, each behind a Modbus TCP server on loopback.
# The stack excites them for 24 s, learns, and damps their swings. See docs/hardware.md.
stand_in: inverters   # for devices of your own, remove this and give each subsystem a modbus.host
topology: {kind: chain, n: 4}
plant: {kind: external, states: 2, inputs: 1}
clock: realtime
period: 0.15
steps: 40

modbus:
  states:
    - {address: 100, type: int16, scale_factor: 101}                # phase angle, rad
    - {address: 102, type: uint32, scale_factor: 104, offset: -50}  # frequency error, Hz
  inputs:
    - {address: 106, type: int16, scale_factor: 105}                # power set-point, kW
  fallback: {address: 107, seconds: 1}

cost: {q: [10, 40], r: 0.01}
limits: {u_min: -10, u_max: 10}
data:
  record: true
  samples: 160
  dither: 5
  feedback: [0, 2]    # a weak frequency droop, kW/Hz
  abort_min: [-1.2, -0.8]
  abort_max: [1.2, 0.8]
