"""From the recordings to a group's solver, at the start and after every change."""
