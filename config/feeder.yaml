# Eight solar inverters hold their voltages under 1.05 p.u. with the least reactive power.
# An inverter's x0 is its voltage in p.u., d0 its solar power in kW, and u0 its reactive power in kvar.
plant: {kind: feeder, measurement_noise: [0.0002, 0.5]}
period: 1
steps: 600
clock: realtime
# Every input moves every voltage, so the locality covers the whole feeder.
controller: {history: 1, locality: 6}
data: {samples: 3000, dither: 75}
# A step at full reactive power costs 1, and so does one that is 0.001 p.u. over the limit.
cost: {q: 0, r: 4.4e-5}
limits: {u_min: -150, u_max: 150, x_max: 1.05, x_soft: 1.0e+6, x_risk: 0.02}
