# Four grid-forming inverters on a feeder, each a SunSpec device on Modbus TCP, on loopback.
# The stack excites them for 24 s, learns, and damps their swings. See docs/hardware.md.
stand_in: inverters   # for devices of your own, remove this and give each subsystem a modbus.host
topology: {kind: chain, n: 4}
plant: {kind: external, states: 2, inputs: 1}
clock: realtime
period: 0.15
steps: 40

modbus:
  states:
    - {point: 701.W, scale: 0.001}      # active power, kW
    - {point: 701.Hz, offset: -50}      # frequency error, Hz
  inputs:
    - {point: 704.WSet, scale: 0.001}   # power set-point, kW
  fallback: {seconds: 1}

cost: {q: [0.02, 40], r: 0.01}
limits: {u_min: -10, u_max: 10}
data:
  record: true
  samples: 160
  dither: 5
  feedback: [0, 2]    # a weak frequency droop, kW/Hz
  abort_min: [-30, -0.8]
  abort_max: [30, 0.8]
