# Kundur's two-area grid in ANDES rides through a load step of 2%. Needs the extra `andes`.
# Each generator measures only its own frequency error, in mHz, and sets its governor's auxiliary
# power, in % of its rating.
plant:
  kind: andes
  case: kundur/kundur_full.xlsx
  measured: [0]
  measurement_noise: 0.5
  loads: [{subsystem: s2, step: 5, size: 6.1}]   # 55 MW
period: 0.2
clock: realtime
steps: 105
controller: {offset_free: true, history: 1, horizon: 5, locality: 2, terminal: none}
cost: {q: 0.1, r: 1}
limits: {u_min: -10, u_max: 10}
data: {samples: 1500, dither: 3}
