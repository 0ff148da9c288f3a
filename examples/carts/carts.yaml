# Two carts on springs. Their controllers shake them for 8 s, learn, and then hold them at 0.5 m.
topology: {kind: chain, n: 2}
plant: {kind: external, states: 2, inputs: 1}
clock: realtime
period: 0.1
cost: {q: [10, 1], r: 0.1}
setpoint: [0.5, 0]
limits: {u_min: -3, u_max: 3}
data: {record: true, samples: 80, dither: 1, abort_min: [-2, -4], abort_max: [2, 4]}
ros: {namespace: /carts}
