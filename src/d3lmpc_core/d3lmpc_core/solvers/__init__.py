"""The solvers' contract and registry, and what they share. They import `data` and below."""
