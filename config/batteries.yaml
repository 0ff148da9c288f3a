# Four batteries buy at night and at noon, sell in the evening, and keep a transformer within 180 kW.
# A battery's x0 is its charge in %, and u0 its charging power in kW. The meter's x0 is the site's
# import, and d0 its load less its solar power. A price is in euros for one kW during one step.
topology: {names: [b1, b2, b3, b4, meter]}
plant: {kind: batteries, measurement_noise: 0.05}
period: 900
steps: 192
schedule: {file: batteries_day.csv}
controller: {horizon: 48, locality: 1}
# The log has eleven days of dither. The set-point only holds it near half charge, since q is 0.
data: {samples: 1056, feedback: [0.15]}
setpoint: 50
cost: {q: 0, u_target: 0}
limits: {x_min: 10, x_max: 90, x_soft: 1}
subsystems:
  # r makes a step at full power cost 10 cents, for wear.
  b1: {needs: [meter], cost: {r: 1.6e-5}, limits: {u_min: -80, u_max: 80}, data: {dither: 40}}
  b2: {needs: [meter], cost: {r: 2.8e-5}, limits: {u_min: -60, u_max: 60}, data: {dither: 30}}
  b3: {needs: [meter], cost: {r: 6.3e-5}, limits: {u_min: -40, u_max: 40}, data: {dither: 25}}
  b4: {needs: [meter], cost: {r: 1.1e-4}, limits: {u_min: -30, u_max: 30}, data: {dither: 18}}
  meter: {limits: {x_min: -180, x_max: 180, x_soft: 0.1, x_risk: 0.02}}
