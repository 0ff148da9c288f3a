# Ten vehicles close up to their spacing, and the fifth then meets a head wind.
# A vehicle's x0 is its gap error in m, x1 its speed error in m/s, and u0 its acceleration.
topology: {kind: chain, n: 10}
plant:
  kind: platoon
  sampling: exact
  loads: [{subsystem: s4, step: 60, size: 0.5}]
period: 0.25
steps: 160
controller: {horizon: 10, locality: 2, offset_free: true}
cost: {q: [4, 1], r: 1}
limits: {u_min: -3, u_max: 2, du_max: 1}
