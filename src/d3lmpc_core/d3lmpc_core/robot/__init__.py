"""Robots' descriptions and trajectories. They serve the plant's side; no controller sees them."""
