"""For each kind of device, a module whose `Wiring` checks its section and resolves it."""
