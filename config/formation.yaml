# Nine robots follow a path in a square formation. Only the middle one, s4, is told the path.
# None pushes another: the others follow because they share goals with their neighbours.
# A robot's x0 and x1 are its place in m, x2 and x3 its speeds, and u0 and u1 its accelerations.
topology: {kind: grid, n: 9}
plant: {kind: robots}
steps: 140
controller: {horizon: 8, terminal: tail}
cost: {q: 0, r: 1}
limits: {u_min: -2, u_max: 2}
reference: {file: formation_path.csv}
subsystems:
  s4: {cost: {q: [100, 100, 1, 1]}}
couplings:
  # Along the rows, neighbours keep 1 m apart, and in line.
  - {terms: {s1.x0: 1, s0.x0: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s1.x1: 1, s0.x1: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s2.x0: 1, s1.x0: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s2.x1: 1, s1.x1: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s4.x0: 1, s3.x0: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s4.x1: 1, s3.x1: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s5.x0: 1, s4.x0: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s5.x1: 1, s4.x1: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s7.x0: 1, s6.x0: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s7.x1: 1, s6.x1: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s8.x0: 1, s7.x0: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s8.x1: 1, s7.x1: -1}, weight: 1, min: -0.3, max: 0.3}
  # Along the columns, neighbours keep 1 m apart, and in line.
  - {terms: {s3.x1: 1, s0.x1: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s3.x0: 1, s0.x0: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s4.x1: 1, s1.x1: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s4.x0: 1, s1.x0: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s5.x1: 1, s2.x1: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s5.x0: 1, s2.x0: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s6.x1: 1, s3.x1: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s6.x0: 1, s3.x0: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s7.x1: 1, s4.x1: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s7.x0: 1, s4.x0: -1}, weight: 1, min: -0.3, max: 0.3}
  - {terms: {s8.x1: 1, s5.x1: -1}, weight: 1, target: 1, min: 0.7, max: 1.3}
  - {terms: {s8.x0: 1, s5.x0: -1}, weight: 1, min: -0.3, max: 0.3}
