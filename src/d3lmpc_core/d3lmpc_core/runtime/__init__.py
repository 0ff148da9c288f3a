"""The controller around a solver, from a reading to a command. It imports `solvers` and below."""
